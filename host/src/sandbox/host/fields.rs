//! The fields of a plugin's log line.

use std::borrow::Cow;

use gatewright_rules::briefing::log;
use gatewright_rules::limits::shorten_field_name;

use super::shorten;
use crate::exchange::{Exchange, Fact, Property};
use crate::telemetry::{Key, Line};

pub(in crate::sandbox) struct Field<'a> {
    name: Cow<'a, str>,
    /// The JSON key, encoded in advance. Set only in a prepared line, for a name that never needs a
    /// prefix.
    json_key: Option<String>,
    value: Value<'a>,
}

/// A `log::Value` with its property looked up, which a prepared line can own.
enum Value<'a> {
    Text(Cow<'a, str>),
    Integer(i64),
    Number(f64),
    Boolean(bool),
    Property(Property),
    Attribute(Cow<'a, str>),
}

impl<'a> Field<'a> {
    pub(in crate::sandbox) fn new(name: &'a str, value: log::Value<'a>) -> Self {
        let value = match value {
            log::Value::Text(text) => Value::Text(text.into()),
            log::Value::Integer(number) => Value::Integer(number),
            log::Value::Number(number) => Value::Number(number),
            log::Value::Boolean(flag) => Value::Boolean(flag),
            log::Value::Property(name) => Value::Property(Property::named(name)),
            log::Value::Attribute(name) => Value::Attribute(name.into()),
        };
        let name = shorten_field_name(name).into();
        Self { name, json_key: None, value }
    }

    pub(in crate::sandbox) fn into_prepared(self) -> Field<'static> {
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
                Some(Fact::Time(time)) => line.milliseconds(key, time),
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

/// Whether the host logs a field of this name. A plugin's field is then prefixed, to prevent
/// spoofing.
fn is_hosts(name: &str, is_traced: bool) -> bool {
    matches!(name, "time" | "level" | "message" | "plugin" | "candidate" | "route" | "request_id")
        || is_traced && name == "trace_id"
}
