//! Sets of response statuses, such as `[404, "5xx"]`.

use std::fmt;
use std::ops::RangeInclusive;

use http::StatusCode;
use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer};

use super::schema::{Either, schema_from};

const FORM: &str = "a status from 200 to 599, or a class such as \"5xx\"";

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(transparent)]
pub(crate) struct Statuses(Vec<Span>);
schema_from!(Statuses, Vec::<Either<u16, String>>::json_schema);

#[derive(Clone, Debug, PartialEq)]
struct Span(RangeInclusive<u16>);

impl Statuses {
    pub(super) fn of(range: RangeInclusive<u16>) -> Self {
        Self(vec![Span(range)])
    }

    pub(crate) fn has(&self, status: StatusCode) -> bool {
        self.0.iter().any(|Span(range)| range.contains(&status.as_u16()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SpanVisitor)
    }
}

struct SpanVisitor;

impl Visitor<'_> for SpanVisitor {
    type Value = Span;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(FORM)
    }

    fn visit_i64<E: Error>(self, status: i64) -> Result<Span, E> {
        match u16::try_from(status) {
            Ok(status @ 200..=599) => Ok(Span(status..=status)),
            _ => Err(E::custom(format!("expected {FORM}"))),
        }
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Span, E> {
        match text.as_bytes() {
            [class @ b'2'..=b'5', b'x' | b'X', b'x' | b'X'] => {
                let first = u16::from(class - b'0') * 100;
                Ok(Span(first..=first + 99))
            }
            _ => self.visit_i64(text.parse().unwrap_or(0)),
        }
    }
}
