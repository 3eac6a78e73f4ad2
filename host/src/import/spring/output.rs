//! The gateway.toml that is being written, with its comments.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::remark::{Place, Remark, one_line};
use super::setting::Setting;
use super::variables::Variables;

const WIDTH: usize = 100;
const CLOSED: &str = "This route is closed until its import is finished.";

/// An inline table.
macro_rules! table {
    ($($key:expr => $value:expr),* $(,)?) => {
        toml::Table::from_iter([$((String::from($key), toml::Value::from($value))),*])
    };
}
pub(super) use table;

pub(super) trait TableExt {
    fn set(&mut self, key: &str, value: impl Into<Value>);

    /// A key that is given again gets a list.
    fn append_to(&mut self, key: &str, text: &str);

    fn set_some(&mut self, key: &str, value: Option<impl Into<Value>>) {
        if let Some(value) = value {
            self.set(key, value);
        }
    }
}

impl TableExt for Table {
    fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.insert(key.into(), value.into());
    }

    fn append_to(&mut self, key: &str, text: &str) {
        match self.get_mut(key) {
            Some(Value::Array(values)) => values.push(text.into()),
            Some(first) => *first = vec![first.clone(), text.into()].into(),
            None => self.set(key, text),
        }
    }
}

/// Wherever the gateway takes a list, it takes one value too.
pub(super) fn one_or_list(values: impl IntoIterator<Item = impl Into<Value>>) -> Value {
    let values: Vec<Value> = values.into_iter().map(Into::into).collect();
    <[Value; 1]>::try_from(values).map_or_else(Value::Array, |[one]| one)
}

/// What the gateway accepts as the name of an upstream or an issuer.
pub(super) fn as_name(text: &str) -> String {
    let is_fit = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    let words: Vec<&str> = text.split(|c| !is_fit(c)).filter(|word| !word.is_empty()).collect();
    let name: String = words.join("-").chars().take(56).collect();
    if name.is_empty() { "service".into() } else { name }
}

#[derive(Default)]
pub(super) struct Document {
    pub(super) introduction: String,
    /// About nothing that is written.
    pub(super) remarks: Vec<Remark>,
    pub(super) tables: Vec<Section>,
    pub(super) defaults: Option<Section>,
    pub(super) routes: Vec<Section>,
}

pub(super) struct Section {
    pub(super) header: String,
    pub(super) place: Place,
    pub(super) remarks: Vec<Remark>,
    pub(super) entries: Vec<Entry>,
    pub(super) filters: Vec<Entry>,
    /// Answers 503 before its filters run.
    pub(super) is_closed: bool,
    pub(super) is_commented_out: bool,
    /// It names a plugin that is yet to be built, and so is left out while the output is loaded.
    pub(super) is_scaffold: bool,
}

/// A key with its value, or an item of `filters`.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) key: &'static str,
    /// Without one, only the comments are written.
    pub(super) value: Option<Value>,
    pub(super) place: Place,
    pub(super) remarks: Vec<Remark>,
    pub(super) reason: Option<&'static str>,
    pub(super) is_commented_out: bool,
    /// As for a section.
    pub(super) is_scaffold: bool,
}

/// What a line of the text belongs to, within the section of that number.
#[derive(Clone, Copy)]
pub(super) enum Part {
    Header,
    Entry(usize),
    Filter(usize),
}

#[derive(Default)]
pub(super) struct Rendering {
    pub(super) text: String,
    pub(super) lines: Vec<Option<(usize, Part)>>,
}

impl Entry {
    /// Takes the remarks that were made while the value was worked out.
    pub(super) fn new(key: &'static str, value: Option<Value>, source: Setting<'_>) -> Self {
        let (place, remarks) = (source.place.clone(), source.take_remarks());
        Self {
            key,
            value,
            place,
            remarks,
            reason: None,
            is_commented_out: false,
            is_scaffold: false,
        }
    }

    pub(super) fn filter(table: Table, source: Setting<'_>) -> Self {
        Self::new("", Some(table.into()), source)
    }
}

impl Section {
    pub(super) fn new(header: impl Into<String>, source: Setting<'_>) -> Self {
        Self {
            header: header.into(),
            place: source.place.clone(),
            remarks: source.take_remarks(),
            entries: Vec::new(),
            filters: Vec::new(),
            is_closed: false,
            is_commented_out: false,
            is_scaffold: false,
        }
    }

    pub(super) fn set(
        &mut self,
        key: &'static str,
        value: impl Into<Value>,
        source: Setting<'_>,
    ) -> &mut Entry {
        self.entries.push_mut(Entry::new(key, Some(value.into()), source))
    }

    /// Without a value, it still keeps the remarks that say why there is none.
    pub(super) fn set_some(
        &mut self,
        key: &'static str,
        value: Option<impl Into<Value>>,
        source: Setting<'_>,
    ) {
        let entry = Entry::new(key, value.map(Into::into), source);
        if entry.value.is_some() || !entry.remarks.is_empty() {
            self.entries.push(entry);
        }
    }

    /// For a key that is the same here as in Spring.
    pub(super) fn copy(&mut self, key: &'static str, source: Setting<'_>) {
        self.set_some(key, source.text(), source);
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.entries.iter().any(|it| it.key == key && it.value.is_some() && !it.is_commented_out)
    }
}

impl Document {
    pub(super) fn introduce<'p>(
        &mut self,
        files: impl Iterator<Item = &'p PathBuf>,
        profiles: &[String],
    ) {
        let files: Vec<String> = files
            .filter(|it| **it != Path::new(""))
            .map(|file| file.display().to_string())
            .collect();
        self.introduction = format!("Imported from {}", files.join(", "));
        if profiles != ["default"] {
            self.introduction += &format!(", with the profiles: {}", profiles.join(", "));
        }
    }

    pub(super) fn sections(&self) -> impl Iterator<Item = &Section> {
        self.tables.iter().chain(&self.defaults).chain(&self.routes)
    }

    pub(super) fn sections_mut(&mut self) -> impl Iterator<Item = &mut Section> {
        self.tables.iter_mut().chain(&mut self.defaults).chain(&mut self.routes)
    }

    pub(super) fn closed_routes(&self) -> usize {
        let all_are = self.defaults.as_ref().is_some_and(|defaults| defaults.is_closed);
        let takes_all = Some(Value::from(table!("path" => "/**")));
        let hides = |it: &Section| {
            it.is_closed && it.entries.iter().any(|it| it.key == "match" && it.value == takes_all)
        };
        let first_hidden = self.routes.iter().position(hides).unwrap_or(usize::MAX);
        let all = self.routes.iter().enumerate();
        all.filter(|(index, route)| all_are || route.is_closed || *index > first_hidden).count()
    }

    pub(super) fn turn_on_scaffolds(&mut self) {
        for section in self.sections_mut() {
            section.is_commented_out &= !section.is_scaffold;
            section.filters.iter_mut().for_each(|it| it.is_commented_out &= !it.is_scaffold);
        }
    }

    pub(super) fn remarks(&self) -> Vec<Remark> {
        let within = self.sections().flat_map(|section| {
            let entries = section.entries.iter().chain(&section.filters);
            section.remarks.iter().chain(entries.flat_map(|entry| &entry.remarks))
        });
        let mut remarks: Vec<Remark> = self.remarks.iter().chain(within).cloned().collect();
        remarks.sort();
        remarks.dedup();
        remarks
    }

    pub(super) fn render(&self, variables: &Variables) -> Rendering {
        let mut out = Rendering::default();
        out.comment("", &self.introduction);
        out.remarks("", &self.remarks);
        for (number, section) in self.sections().enumerate() {
            if section.header == "[defaults]"
                && !section.is_closed
                && section.filters.len() + section.remarks.len() == 0
            {
                continue;
            }
            out.line("", None);
            out.remarks("", &section.remarks);
            let prefix = if section.is_commented_out { "# " } else { "" };
            out.line(&format!("{prefix}{}", section.header), Some((number, Part::Header)));
            for (index, entry) in section.entries.iter().enumerate() {
                let is_off = section.is_commented_out || entry.is_commented_out;
                out.entry(entry, is_off, variables, (number, Part::Entry(index)));
            }
            if section.filters.is_empty() && !section.is_closed {
                continue;
            }
            out.line("filters = [", Some((number, Part::Header)));
            if section.is_closed {
                out.comment("  ", "TODO: Remove the next line once the TODOs here are done.");
                let guard = table!("use" => "respond", "status" => 503, "text" => CLOSED);
                out.line(&format!("  {},", Value::from(guard)), None);
            }
            for (index, filter) in section.filters.iter().enumerate() {
                out.entry(
                    filter,
                    filter.is_commented_out,
                    variables,
                    (number, Part::Filter(index)),
                );
            }
            out.line("]", None);
        }
        out
    }
}

impl Rendering {
    fn line(&mut self, line: &str, owner: Option<(usize, Part)>) {
        self.text.extend([line, "\n"]);
        self.lines.push(owner);
    }

    fn entry(&mut self, entry: &Entry, is_off: bool, variables: &Variables, owner: (usize, Part)) {
        let is_filter = matches!(owner.1, Part::Filter(_));
        let indent = if is_filter { "  " } else { "" };
        self.remarks(indent, &entry.remarks);
        entry.reason.inspect(|reason| self.comment(indent, reason));
        let Some(value) = entry.value.as_ref().map(|it| written(it, variables)) else { return };
        let text = if is_filter { format!("{value},") } else { format!("{} = {value}", entry.key) };
        for (number, line) in text.split('\n').enumerate() {
            let indent = if number == 0 { indent } else { "" };
            self.line(&format!("{indent}{}{line}", if is_off { "# " } else { "" }), Some(owner));
        }
    }

    fn remarks(&mut self, indent: &str, remarks: &[Remark]) {
        for (index, remark) in remarks.iter().enumerate() {
            if !remarks[index.saturating_sub(8)..index].contains(remark) {
                self.comment(indent, &remark.as_comment());
            }
        }
    }

    fn comment(&mut self, indent: &str, text: &str) {
        let start = format!("{indent}#");
        let mut line = start.clone();
        for word in one_line(text).split_whitespace() {
            if line.len() + 1 + word.len() > WIDTH && line != start {
                self.line(&std::mem::replace(&mut line, start.clone()), None);
            }
            line.extend([" ", word]);
        }
        self.line(&line, None);
    }
}

pub(super) fn written(value: &Value, variables: &Variables) -> Value {
    match value {
        Value::String(text) => variables.written(text).into(),
        Value::Array(items) => {
            Value::Array(items.iter().map(|it| written(it, variables)).collect())
        }
        Value::Table(table) => {
            Value::Table(table.iter().map(|it| (it.0.clone(), written(it.1, variables))).collect())
        }
        other => other.clone(),
    }
}
