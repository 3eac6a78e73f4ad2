//! Keeps secrets out of messages: whatever came from a variable, and literals under a key that
//! sounds like a secret's.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use toml::de::{DeTable, DeValue};

const SECRET_WORDS: [&str; 9] = [
    "secret",
    "token",
    "key",
    "password",
    "passwd",
    "passphrase",
    "credential",
    "authorization",
    "cookie",
];

/// A shorter value is replaced only as a whole word, or it would cut up the words around it.
const DISTINCT_BYTES: usize = 8;
/// Up to this many hidden values are each looked for in a text.
const FEW_VALUES: usize = 16;

/// A value, and what messages show in its place.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Hidden {
    pub(super) value: Arc<str>,
    pub(super) placeholder: Arc<str>,
}

/// The hidden values of one place. That of a whole file may have thousands, and redacts a name for
/// each route or upstream, so it finds those that a text holds through an index.
pub(super) struct HiddenValues {
    pub(super) list: Box<[Hidden]>,
    index: OnceLock<Box<FormIndex>>,
}

#[derive(Default)]
struct FormIndex {
    lengths: BTreeSet<usize>,
    /// Places in the list, by the hash of each form of their values.
    places: HashMap<u64, Vec<usize>>,
}

impl Hidden {
    /// The ways in which a message may hold the value.
    fn forms(&self) -> impl Iterator<Item = String> {
        let Self { value, placeholder } = self;
        // A message may quote a value as Rust or JSON does, or tidy it first.
        let quoted = [format!("{value:?}"), serde_json::Value::from(&**value).to_string()];
        let quoted = quoted.map(|quoted| quoted[1..quoted.len() - 1].to_owned());
        let tidied = [value.to_string(), value.trim().to_owned(), value.to_lowercase()];
        // The placeholder maps to itself, so that redacting twice changes nothing.
        let all = quoted.into_iter().chain(tidied).chain([placeholder.to_string()]);
        all.filter(|form| !form.trim().is_empty())
    }
}

impl HiddenValues {
    pub(super) fn new(list: Vec<Hidden>) -> Self {
        Self { list: list.into(), index: OnceLock::new() }
    }

    pub(super) fn redact(&self, text: &str) -> String {
        if self.list.len() <= FEW_VALUES {
            return redact(text, &self.list);
        }
        let FormIndex { lengths, places } = &**self.index.get_or_init(|| self.build_index());
        let parts = lengths.range(..=text.len()).flat_map(|&it| text.as_bytes().windows(it));
        let found = parts.filter_map(|part| places.get(&places.hasher().hash_one(part)));
        let found = BTreeSet::from_iter(found.flatten().copied());
        redact(text, &Vec::from_iter(found.into_iter().map(|place| self.list[place].clone())))
    }

    fn build_index(&self) -> Box<FormIndex> {
        let mut index = FormIndex::default();
        for (place, hidden) in self.list.iter().enumerate() {
            for form in BTreeSet::from_iter(hidden.forms()) {
                let hash = index.places.hasher().hash_one(form.as_bytes());
                index.places.entry(hash).or_default().push(place);
                index.lengths.insert(form.len());
            }
        }
        Box::new(index)
    }
}

pub(super) fn redact(text: &str, hidden: &[Hidden]) -> String {
    let mut forms: Vec<(String, &str)> = Vec::new();
    for hidden in hidden.iter().filter(|it| it.value.trim().len() <= text.len()) {
        let present = hidden.forms().filter(|form| text.contains(form.as_str()));
        forms.extend(present.map(|form| (form, &*hidden.placeholder)));
    }
    forms.sort_by_key(|(form, _)| Reverse(form.len()));
    forms.dedup();

    let mut redacted = String::with_capacity(text.len());
    let mut at = 0;
    while let Some(next) = text[at..].chars().next() {
        match forms.iter().find(|(form, _)| stands_at(text, at, form)) {
            Some((form, placeholder)) => {
                redacted.push_str(placeholder);
                at += form.len();
            }
            None => {
                redacted.push(next);
                at += next.len_utf8();
            }
        }
    }
    redacted
}

fn stands_at(text: &str, at: usize, form: &str) -> bool {
    let Some(after) = text[at..].strip_prefix(form) else { return false };
    let joins = |edge: Option<char>, neighbour: Option<char>| {
        edge.is_some_and(char::is_alphanumeric) && neighbour.is_some_and(char::is_alphanumeric)
    };
    form.len() >= DISTINCT_BYTES
        || !(joins(form.chars().next(), text[..at].chars().next_back())
            || joins(form.chars().next_back(), after.chars().next()))
}

/// Generous with spelling, since a misspelt key is the likeliest reason to show its line.
pub(crate) fn sounds_secret(key: &str) -> bool {
    key.to_ascii_lowercase().split(|c: char| !c.is_ascii_alphabetic()).any(|word| {
        let word = word.strip_suffix('s').unwrap_or(word);
        SECRET_WORDS.iter().any(|secret| {
            let typos = if secret.len() > 5 { 2 } else { 1 };
            word.ends_with(secret)
                || (word.len().abs_diff(secret.len()) <= typos
                    && word.bytes().next() == secret.bytes().next()
                    && strsim::osa_distance(word, secret) <= typos)
        })
    })
}

/// The spans of the values under keys that sound secret, in the text's order.
pub(super) fn literal_spans(document: &DeTable<'_>) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    collect_table(document, false, &mut spans);
    spans.sort_by_key(|span| span.start);
    spans
}

fn collect_table(table: &DeTable<'_>, all: bool, spans: &mut Vec<Range<usize>>) {
    for (key, value) in table {
        let key = key.get_ref();
        let secret = all || sounds_secret(key);
        match value.get_ref() {
            // `tokens = { alice = "…" }` holds secrets; `[plugins.api-key]` does not.
            DeValue::Table(table) => {
                collect_table(table, all || (secret && key.ends_with('s')), spans)
            }
            _ => collect_value(value, secret, spans),
        }
    }
}

fn collect_value(value: &toml::Spanned<DeValue<'_>>, secret: bool, spans: &mut Vec<Range<usize>>) {
    match value.get_ref() {
        DeValue::Table(table) => collect_table(table, false, spans),
        DeValue::Array(items) => items.iter().for_each(|item| collect_value(item, secret, spans)),
        DeValue::Boolean(_) => {}
        _ if secret => spans.push(value.span()),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_values_are_redacted_as_few_are() {
        let hidden = |value: String, number| Hidden {
            value: value.into(),
            placeholder: format!("${{V{number}}}").into(),
        };
        let values = (0..100).map(|it| hidden(format!(" Secret\"é-{it}"), it));
        let values = HiddenValues::new(values.chain([hidden("7".into(), 100)]).collect());
        for (text, expected) in [
            ("a Secret\"é-42 and secret", "a${V42} and secret"),
            (r#"" Secret\"é-9", Secret"é-99."#, r#""${V9}",${V99}."#),
            ("7 of 77, ${V7}", "${V100} of 77, ${V7}"),
            ("", ""),
        ] {
            assert_eq!(values.redact(text), expected);
            assert_eq!(redact(text, &values.list), expected);
        }
    }
}
