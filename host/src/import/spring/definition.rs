//! A predicate or a filter as Spring declares it: `Name=a, b`, or `name` with `args`.

use std::cell::Cell;

use super::remark::{Remark, Translated};
use super::setting::Setting;
use super::source::tree::relaxed;
use super::text::Text;

/// Each is compared with those before it. A route of the gateway has at most 64 filters.
const MAX_IN_A_LIST: usize = 256;

/// The key under which a definition that comes from Java says why it has no translation.
pub(super) const UNTRANSLATED: &str = "untranslated";
/// The name of a filter from Java for which nothing is written.
pub(super) const NOTHING: &str = "-";

pub(super) struct Definition<'a> {
    pub(super) name: String,
    pub(super) source: Setting<'a>,
    arguments: Vec<Argument<'a>>,
}

struct Argument<'a> {
    /// With dots between its parts, and without indexes. Empty for a shortcut's, until `in_order`.
    key: String,
    value: Text<'a>,
    was_read: Cell<bool>,
}

impl<'a> Definition<'a> {
    /// Refuses no single item: an untranslatable one is reported later, by its name.
    pub(super) fn all_in(list: Setting<'a>) -> Vec<Self> {
        // YAML lets one leave out the dash of a list's only item.
        let is_single = list.node.is_some_and(|node| match &node.value {
            Some(value) => !value.is_empty(),
            None => !node.is_list(),
        });
        let items = if is_single { vec![list] } else { list.children() };
        if items.len() > MAX_IN_A_LIST {
            list.fail(format_args!("this list has over {MAX_IN_A_LIST} items; split the route"));
            return Vec::new();
        }
        items.into_iter().map(Self::read).collect()
    }

    fn read(source: Setting<'a>) -> Self {
        let mut arguments = Vec::new();
        let name = match source.text() {
            Some(text) => {
                let (name, rest) = text.split_once('=').unwrap_or((&text, ""));
                let values = text.with(rest).split_at_commas().into_iter();
                arguments.extend(values.map(|value| Argument::new(String::new(), value)));
                text.with(name.trim()).shown()
            }
            None => {
                collect(source.at("args"), "", &mut arguments);
                let first_key = source.children().first().map(|child| format!("{}:", child.name()));
                let name =
                    source.at("name").exact_text().map(|name| name.shown().trim().to_owned());
                name.or(first_key).unwrap_or_default()
            }
        };
        source.mark_read();
        Self { name, source, arguments }
    }

    /// Refuses one whose Java code is not understood.
    pub(super) fn check_understood(&self) -> Translated<()> {
        self.source.at(UNTRANSLATED).text().map_or(Ok(()), |cause| Err(self.refuse(cause.shown())))
    }

    /// What a remark about it begins with.
    pub(super) fn blame(&self, kind: &str, remark: Remark) -> Remark {
        if self.name.is_empty() {
            remark
        } else {
            remark.about(format!("the {kind} {}", self.name))
        }
    }

    /// Names a shortcut's arguments.
    pub(super) fn in_order(&mut self, keys: &[&str]) {
        let unnamed = self.arguments.iter_mut().filter(|argument| argument.key.is_empty());
        unnamed.zip(keys).for_each(|(argument, key)| argument.key = (*key).into());
    }

    pub(super) fn all(&self, key: &str) -> Vec<Text<'a>> {
        let key = relaxed(key);
        let named = self.arguments.iter().filter(|argument| relaxed(&argument.key) == key);
        named.map(Argument::read).collect()
    }

    /// Each argument's key and value.
    pub(super) fn written(&self) -> Vec<(String, String)> {
        self.arguments.iter().map(|it| (it.key.clone(), it.read().value)).collect()
    }

    pub(super) fn optional(&self, key: &str) -> Option<Text<'a>> {
        self.all(key).pop().filter(|text| !text.is_empty())
    }

    pub(super) fn required(&self, key: &str) -> Translated<Text<'a>> {
        let text = self.all(key).pop().ok_or_else(|| self.refuse(format!("{key} is missing")))?;
        no_expression(text)
    }

    /// A list, or values with commas. `None` if the key is not there, which is not an empty list.
    pub(super) fn list(&self, key: &str) -> Option<Vec<Text<'a>>> {
        let values = Some(self.all(key)).filter(|values| !values.is_empty())?;
        Some(values.iter().flat_map(Text::split_at_commas).collect())
    }

    /// All that are left, whatever their keys, as Spring takes the arguments of `Path`.
    pub(super) fn rest(&self) -> Translated<Vec<Text<'a>>> {
        let left = self.arguments.iter().filter(|argument| !argument.was_read.get());
        let values = left.map(|argument| no_expression(argument.read()));
        let values = values.collect::<Translated<Vec<_>>>()?;
        if values.is_empty() { Err(self.refuse("it has no argument")) } else { Ok(values) }
    }

    /// The same, and the flag that may be named `key` or come last.
    pub(super) fn rest_and_flag(&self, key: &str) -> Translated<(Vec<Text<'a>>, Option<bool>)> {
        let named = self.optional(key);
        let mut values = self.rest()?;
        let is_flag = |text: &mut Text<'_>| matches!(&*text.to_lowercase(), "true" | "false");
        let flag = named.or_else(|| values.pop_if(is_flag));
        Ok((values, flag.map(|flag| flag.flag()).transpose()?))
    }

    pub(super) fn refuse(&self, cause: impl std::fmt::Display) -> Remark {
        self.source.place.todo(cause)
    }

    pub(super) fn todo(&self, text: impl std::fmt::Display) {
        self.source.todo(format!("{}: {text}", self.name));
    }

    pub(super) fn note(&self, text: impl std::fmt::Display) {
        self.source.note(format!("{}: {text}", self.name));
    }

    pub(super) fn mark_read(&self) {
        self.arguments.iter().for_each(|argument| argument.was_read.set(true));
    }

    pub(super) fn report_unread(&self) {
        for Argument { key, value, .. } in self.arguments.iter().filter(|it| !it.was_read.get()) {
            value.todo(match key.as_str() {
                "" => {
                    format!("{}: what follows the last comma is left out, as in Spring", self.name)
                }
                _ => format!("{}: the argument {key} is not translated", self.name),
            });
        }
    }
}

impl<'a> Argument<'a> {
    fn new(key: String, value: Text<'a>) -> Self {
        Self { key, value, was_read: Cell::new(false) }
    }

    fn read(&self) -> Text<'a> {
        self.was_read.set(true);
        self.value.clone()
    }
}

fn collect<'a>(setting: Setting<'a>, key: &str, arguments: &mut Vec<Argument<'a>>) {
    let value = setting.exact_text().filter(|value| !key.is_empty() || !value.is_empty());
    arguments.extend(value.map(|value| Argument::new(key.into(), value)));
    for child in setting.children() {
        let name = child.name();
        let key = match key {
            _ if name.parse::<usize>().is_ok() || name.starts_with("_genkey_") => key.to_owned(),
            "" => name.to_owned(),
            _ => format!("{key}.{name}"),
        };
        collect(child, &key, arguments);
    }
}

fn no_expression(text: Text<'_>) -> Translated<Text<'_>> {
    match text.trim().starts_with("#{") && text.ends_with('}') {
        true => {
            Err(text.refuse("an argument is an expression that Java works out; write its value"))
        }
        false => Ok(text),
    }
}
