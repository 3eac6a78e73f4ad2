//! The fields of a plugin's log line, and the lines that an instance writes often.

use std::borrow::Cow;

use super::{items, shorten};
use crate::exchange::{Exchange, Fact, Property};
use crate::telemetry::{Key, Line};
use crate::wasm::bindings::telemetry as wit;

pub(super) const MAX_FIELDS: usize = 32;
const MAX_NAME_BYTES: usize = 128;
const MAX_PREPARED_LINES: usize = 8;
/// A longer one is read anew each time.
const MAX_PREPARED_BYTES: usize = 2 << 10;

pub(super) struct Field<'a> {
    name: Cow<'a, str>,
    /// Of a prepared line's field, if its name is always its own.
    json_key: Option<String>,
    value: Value<'a>,
}

/// The WIT's `value`.
pub(super) enum Value<'a> {
    Text(Cow<'a, str>),
    Integer(i64),
    Number(f64),
    Boolean(bool),
    Property(Property),
    Attribute(Cow<'a, str>),
}

/// The part of a line that comes again.
pub(super) struct Prepared {
    encoded: Vec<u8>,
    pub(super) message: String,
    pub(super) fields: Vec<Field<'static>>,
}

#[derive(Default)]
pub(super) struct PreparedLines(Vec<Prepared>);

impl<'a> From<&'a wit::Value> for Value<'a> {
    fn from(value: &'a wit::Value) -> Self {
        match value {
            wit::Value::Text(text) => Self::Text(text.into()),
            wit::Value::Integer(number) => Self::Integer(*number),
            wit::Value::Number(number) => Self::Number(*number),
            wit::Value::Boolean(flag) => Self::Boolean(*flag),
            wit::Value::Property(name) => Self::Property(Property::named(name)),
            wit::Value::Attribute(name) => Self::Attribute(name.into()),
        }
    }
}

impl<'a> Field<'a> {
    pub(super) fn new(name: &'a str, value: Value<'a>) -> Self {
        let name = name[..name.floor_char_boundary(MAX_NAME_BYTES)].into();
        Self { name, json_key: None, value }
    }

    /// They end before the first that is malformed.
    pub(super) fn read(mut items: impl Iterator<Item = &'a str>) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let ((case, name), text) = (items.next()?.split_at_checked(1)?, items.next()?);
            let value = match case.as_bytes() {
                [0] => Value::Text(text.into()),
                [1] => Value::Integer(text.parse().ok()?),
                [2] => Value::Number(f64::from_bits(text.parse().ok()?)),
                [3] => Value::Boolean(text.parse().ok()?),
                [4] => Value::Property(Property::named(text)),
                [5] => Value::Attribute(text.into()),
                _ => return None,
            };
            Some(Self::new(name, value))
        })
    }

    fn into_prepared(self) -> Field<'static> {
        let value = match self.value {
            Value::Text(text) => Value::Text(text.into_owned().into()),
            Value::Integer(number) => Value::Integer(number),
            Value::Number(number) => Value::Number(number),
            Value::Boolean(flag) => Value::Boolean(flag),
            Value::Property(property) => Value::Property(property),
            Value::Attribute(name) => Value::Attribute(name.into_owned().into()),
        };
        let json_key = (!is_hosts(&self.name, true)).then(|| Key::json_for(&self.name));
        Field { name: self.name.into_owned().into(), json_key, value }
    }

    pub(super) fn write(&self, line: &mut Line, exchange: Option<&Exchange>) {
        let is_traced = || exchange.is_some_and(|it| it.facts.trace_id().is_some());
        let prefixed;
        let key = match self.json_key.as_deref() {
            None if is_hosts(&self.name, is_traced()) => {
                prefixed = format!("field.{}", self.name);
                Key::from(&*prefixed)
            }
            json => Key { name: &self.name, json },
        };
        match &self.value {
            Value::Text(text) => line.text(key, shorten(text)),
            Value::Integer(number) => line.scalar(key, number),
            Value::Number(number) => line.scalar(key, number),
            Value::Boolean(flag) => line.scalar(key, flag),
            Value::Property(property) => match exchange.and_then(|it| property.of(it)) {
                Some(Fact::Text(text)) => line.text(key, shorten(&text)),
                Some(Fact::Count(count)) => line.scalar(key, count),
                Some(Fact::Measure(number)) => line.scalar(key, number),
                None => {}
            },
            Value::Attribute(attribute) => {
                if let Some(text) = exchange.and_then(|it| it.attributes.get(attribute)) {
                    line.text(key, shorten(text));
                }
            }
        }
    }
}

/// A plugin's field of such a name gets a prefix, so that it cannot pass for the host's.
fn is_hosts(name: &str, is_traced: bool) -> bool {
    matches!(name, "time" | "level" | "message" | "plugin" | "candidate" | "route" | "request_id")
        || is_traced && name == "trace_id"
}

impl PreparedLines {
    /// None if it has no message, or is not UTF-8.
    pub(super) fn take(&mut self, encoded: &[u8]) -> Option<Prepared> {
        if let Some(place) = self.0.iter().rposition(|known| known.encoded == encoded) {
            return Some(self.0.remove(place));
        }
        let mut items = items::read(str::from_utf8(encoded).ok()?);
        let message = items.next()?.into();
        let fields = Field::read(items).take(MAX_FIELDS).map(Field::into_prepared).collect();
        Some(Prepared { encoded: encoded.into(), message, fields })
    }

    pub(super) fn put_back(&mut self, prepared: Prepared) {
        if prepared.encoded.len() <= MAX_PREPARED_BYTES {
            self.0.drain(..self.0.len().saturating_sub(MAX_PREPARED_LINES - 1));
            self.0.push(prepared);
        }
    }
}
