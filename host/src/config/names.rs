//! Names: what they may look like, and what a misspelt one was meant to be.

use std::collections::BTreeMap;

use http::HeaderName;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::node::Entry;
use super::schema::{adapter_schema, schema_from};
use super::{ConfigError, Errors, Located, from_node};

const MAX_NAME_BYTES: usize = 64;
const MAX_LABEL_BYTES: usize = 256;
/// Beyond this many, a list of choices no longer helps.
const MAX_CHOICES: usize = 32;

/// The candidate that `word` is most likely a misspelling of, if any is close.
pub(crate) fn nearest<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    if word.len() > MAX_LABEL_BYTES {
        return None;
    }
    let plain = |text: &str| text.to_lowercase().replace(['-', '_'], "");
    let word = plain(word);
    candidates
        .into_iter()
        .map(|candidate| (strsim::osa_distance(&word, &plain(candidate)), candidate))
        .filter(|(distance, candidate)| *distance <= (word.len().max(candidate.len()) / 3).max(1))
        .min()
        .map(|(_, candidate)| candidate)
}

/// The fix for an unknown `word`: the nearest candidate, or else all of them if they are few.
pub(super) fn suggestion<'a>(
    word: &str,
    candidates: impl Iterator<Item = &'a str> + Clone,
) -> Option<String> {
    if let Some(nearest) = nearest(word, candidates.clone()) {
        return Some(format!("did you mean {nearest:?}?"));
    }
    let choices: Vec<&str> = candidates.collect();
    (1..=MAX_CHOICES)
        .contains(&choices.len())
        .then(|| format!("use one of: {}", choices.join(", ")))
}

/// The error for a `name` that should be one of the `known` tables `[{kind}s.NAME]`.
pub(crate) fn unknown_name<'a>(
    kind: &str,
    name: &Located<String>,
    known: impl IntoIterator<Item = &'a str>,
) -> ConfigError {
    // An upstream's URL is no name to suggest, and may have come from a variable.
    let known = known.into_iter().filter(|known| check_name(known).is_ok());
    let fix = match nearest(name, known) {
        Some(nearest) => format!("did you mean {nearest:?}?"),
        None if name.contains('.') => {
            format!("add [{kind}s.{:?}], or correct the name", name.value)
        }
        None => format!("add [{kind}s.{}], or correct the name", name.value),
    };
    let error = name.location.error(format!("{kind} {:?} is not defined", name.value));
    error.with_fix(fix).about_undefined(&format!("{kind}s"), name)
}

pub(super) fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.')
}

pub(super) fn check_name(name: &str) -> Result<(), String> {
    if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(is_name_char) {
        return Ok(());
    }
    Err(format!(
        "{name:?} is not a valid name; use 1 to {MAX_NAME_BYTES} letters, digits, \"-\", \"_\" and \".\""
    ))
}

/// An id or a service: freer than a name, but fit for a log line.
#[derive(Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(super) struct Label(pub(super) String);

impl TryFrom<String> for Label {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.trim().is_empty() || text.len() > MAX_LABEL_BYTES || text.contains(char::is_control)
        {
            return Err(format!("must be 1 to {MAX_LABEL_BYTES} bytes of text, on one line"));
        }
        Ok(Self(text))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Header(pub(crate) HeaderName);
schema_from!(Header, String::json_schema);

impl TryFrom<String> for Header {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| format!("{text:?} is not a header name"))
    }
}

/// For `#[serde(with)]` on a `Vec<HeaderName>`.
pub(super) struct HeaderNames;
adapter_schema!(HeaderNames, Vec::<Header>::json_schema);

impl HeaderNames {
    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Vec<HeaderName>, D::Error> {
        Ok(Vec::deserialize(from)?.into_iter().map(|Header(name)| name).collect())
    }
}

/// A table's entries, in the file's order.
pub(crate) struct Entries<K, V>(pub(crate) Vec<(K, V)>);
schema_from!(Entries<K, V>, BTreeMap::<String, V>::json_schema, K, V: JsonSchema);

impl<K, V> Default for Entries<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Entries<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let pair = |entry: &Entry| Ok((entry.key.read()?, entry.read()?));
        from_node(deserializer, |node| match node.is_table() {
            true => node.entries().iter().map(pair).collect::<Result<_, _>>().map(Self),
            false => Err(node.wrong_type("a table")),
        })
    }
}

#[derive(Deserialize)]
#[serde(try_from = "Located<String>")]
pub(super) struct Name(pub(super) Located<String>);

impl TryFrom<Located<String>> for Name {
    type Error = String;

    fn try_from(name: Located<String>) -> Result<Self, String> {
        check_name(&name).map(|()| Self(name))
    }
}

/// The tables `[KIND.NAME]` of one kind.
pub(super) type Named<T> = Entries<Name, T>;

impl<T> Named<T> {
    /// Leaves out each `[table.NAME]` that `check` refuses.
    pub(super) fn check_each<U>(
        self,
        table: &str,
        errors: &mut Errors,
        check: impl Fn(Located<String>, T, &Errors) -> Result<U, ConfigError>,
    ) -> Vec<U> {
        let checked = self.0.into_iter().filter_map(|(Name(name), written)| {
            let result = check(name.clone(), written, errors);
            errors.check_part(table, &name, result)
        });
        checked.collect()
    }
}
