//! What a condition expects of one header, query parameter, cookie or attribute.

use std::fmt;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::matching::{Regex, parse};

#[derive(Clone)]
pub(in crate::matching) enum Expectation {
    Present,
    Absent,
    OneOf(Vec<String>),
    Regex(Regex),
}

impl Expectation {
    /// Whether a field that has this value meets the expectation.
    pub(super) fn accepts(&self, value: &str) -> bool {
        match self {
            Self::Present => true,
            Self::Absent => false,
            // The expected value may be a shared secret, which timing must not give away.
            Self::OneOf(values) => values
                .iter()
                .any(|ours| verify_slices_are_equal(ours.as_bytes(), value.as_bytes()).is_ok()),
            Self::Regex(regex) => regex.is_match(value),
        }
    }

    /// Whether this is sure to be met whenever `other` is.
    pub(super) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Absent, Self::Absent) => true,
            (Self::Absent, _) | (_, Self::Absent) => false,
            (Self::Present, _) => true,
            (_, Self::OneOf(values)) => values.iter().all(|value| self.accepts(value)),
            (Self::Regex(ours), Self::Regex(theirs)) => ours == theirs,
            _ => false,
        }
    }
}

/// Leaves the values out, as they may be secrets.
impl fmt::Debug for Expectation {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Present => "Present",
            Self::Absent => "Absent",
            Self::OneOf(_) => "OneOf(..)",
            Self::Regex(_) => "Regex(..)",
        })
    }
}

impl<'de> Deserialize<'de> for Expectation {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ExpectationVisitor)
    }
}

struct ExpectationVisitor;

impl<'de> Visitor<'de> for ExpectationVisitor {
    type Value = Expectation;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(
            "a string in quotes, a list of strings, true (present), false (absent), \
             or { regex = \"...\" }",
        )
    }

    fn visit_bool<E: de::Error>(self, present: bool) -> Result<Expectation, E> {
        Ok(if present { Expectation::Present } else { Expectation::Absent })
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<Expectation, E> {
        Ok(Expectation::OneOf(vec![value.to_owned()]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, values: A) -> Result<Expectation, A::Error> {
        parse::non_empty_list(values).map(Expectation::OneOf)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Expectation, A::Error> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Table {
            #[serde(deserialize_with = "regex")]
            regex: Regex,
        }

        fn regex<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Regex, D::Error> {
            parse::from_text(deserializer, "a regex", Regex::whole)
        }

        let table = Table::deserialize(MapAccessDeserializer::new(table))?;
        Ok(Expectation::Regex(table.regex))
    }
}
