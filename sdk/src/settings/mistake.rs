//! What is wrong with a setting, and where. No message holds the setting's value.

use std::fmt::{self, Display};

use serde::de::{self, Expected, Unexpected};

#[derive(Debug)]
pub(super) struct Mistake {
    /// Built from the inside out, as `.keys[1].name`.
    path: String,
    message: String,
}

impl Mistake {
    pub(super) fn under_key(mut self, key: &str) -> Self {
        self.path = format!(".{key}{}", self.path);
        self
    }

    pub(super) fn under_index(mut self, index: usize) -> Self {
        self.path = format!("[{index}]{}", self.path);
        self
    }
}

impl Display for Mistake {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.path.strip_prefix('.') {
            Some(path) => write!(formatter, "{path}: {}", self.message),
            None => formatter.write_str(&self.message),
        }
    }
}

impl std::error::Error for Mistake {}

impl de::Error for Mistake {
    fn custom<T: Display>(message: T) -> Self {
        Self { path: String::new(), message: message.to_string() }
    }

    fn invalid_type(found: Unexpected, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Bool(_) => "a boolean",
            Unexpected::Unsigned(_) | Unexpected::Signed(_) | Unexpected::Float(_) => "a number",
            Unexpected::Str(_) | Unexpected::Char(_) => "a string",
            Unexpected::Seq => "a list",
            Unexpected::Map => "a table",
            _ => "something else",
        };
        Self::custom(format_args!("expected {expected}, found {found}"))
    }

    fn invalid_value(_: Unexpected, expected: &dyn Expected) -> Self {
        Self::custom(format_args!("expected {expected}"))
    }

    fn unknown_variant(found: &str, known: &'static [&'static str]) -> Self {
        let choices = listed(known.iter().copied());
        match nearest(found, known) {
            Some(name) => Self::custom(format_args!("expected {choices}; did you mean `{name}`?")),
            None => Self::custom(format_args!("expected {choices}")),
        }
    }

    fn unknown_field(found: &str, known: &'static [&'static str]) -> Self {
        let advice = match nearest(found, known) {
            Some(name) => format!("did you mean `{}`?", as_key(name)),
            None if known.is_empty() => "there are none here, so remove it".to_owned(),
            None => format!("expected {}", listed(known.iter().map(|name| as_key(name)))),
        };
        Self::custom(format_args!("unknown setting; {advice}"))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::custom(format_args!("the setting `{}` is missing; add it", as_key(field)))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::custom(format_args!("the setting `{}` is given twice; remove one", as_key(field)))
    }
}

/// A field's name as gateway.toml spells it.
pub(super) fn as_key(field: &str) -> String {
    field.replace('_', "-")
}

fn nearest(found: &str, known: &[&'static str]) -> Option<&'static str> {
    let found = as_key(found).to_ascii_lowercase();
    let distances = known
        .iter()
        .map(|name| (strsim::osa_distance(&found, &as_key(name).to_ascii_lowercase()), *name));
    let (distance, name) = distances.min_by_key(|(distance, _)| *distance)?;
    (distance <= (name.len() / 3).max(1)).then_some(name)
}

fn listed(names: impl Iterator<Item = impl Display>) -> String {
    let names: Vec<String> = names.map(|name| format!("`{name}`")).collect();
    match names.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => names.concat(),
    }
}
