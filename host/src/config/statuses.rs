//! Sets of response statuses, such as `[404, "5xx"]`.

use std::ops::RangeInclusive;

use http::StatusCode;
use serde::{Deserialize, Deserializer};

use super::node::Node;
use super::schema::{Either, schema_from};
use super::{ConfigError, from_node};

const FORM: &str = "a status from 200 to 599, or a class such as \"5xx\"";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Statuses(Vec<RangeInclusive<u16>>);
schema_from!(Statuses, Vec::<Either<u16, String>>::json_schema);

impl Statuses {
    pub(super) fn of(range: RangeInclusive<u16>) -> Self {
        Self(vec![range])
    }

    pub(crate) fn has(&self, status: StatusCode) -> bool {
        self.0.iter().any(|range| range.contains(&status.as_u16()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'de> Deserialize<'de> for Statuses {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from_node(from, |list| list.as_list().iter().map(range).collect()).map(Self)
    }
}

fn range(item: &Node) -> Result<RangeInclusive<u16>, ConfigError> {
    let text = item.text_or_digits(FORM)?;
    match (text.as_bytes(), text.parse()) {
        ([class @ b'2'..=b'5', b'x' | b'X', b'x' | b'X'], _) => {
            let first = u16::from(class - b'0') * 100;
            Ok(first..=first + 99)
        }
        (_, Ok(status @ 200..=599)) => Ok(status..=status),
        _ => Err(item.error(format!("expected {FORM}"))),
    }
}
