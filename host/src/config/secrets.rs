//! Keeps secrets out of messages: whatever came from a variable, and literals under a key that
//! sounds like a secret's.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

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

/// A value, and what messages show in its place.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Hidden {
    pub(super) value: Arc<str>,
    pub(super) placeholder: Arc<str>,
}

pub(super) fn redact(text: &str, hidden: &[Hidden]) -> String {
    let mut forms: Vec<(String, &str)> = Vec::new();
    for Hidden { value, placeholder } in
        hidden.iter().filter(|it| it.value.trim().len() <= text.len())
    {
        // A message may quote a value as Rust or JSON does, or tidy it first.
        let quoted = [format!("{value:?}"), serde_json::Value::from(&**value).to_string()];
        let quoted = quoted.map(|quoted| quoted[1..quoted.len() - 1].to_owned());
        let tidied = [value.to_string(), value.trim().to_owned(), value.to_lowercase()];
        // The stand-in maps to itself, so that redacting twice changes nothing.
        let all = quoted.into_iter().chain(tidied).chain([placeholder.to_string()]);
        let present = all.filter(|form| !form.trim().is_empty() && text.contains(form.as_str()));
        forms.extend(present.map(|form| (form, &**placeholder)));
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
pub(super) fn sounds_secret(key: &str) -> bool {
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
