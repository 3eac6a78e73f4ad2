//! Hands the gateway a log line as one text, which is much cheaper than a string for each part.

use gatewright_rules::briefing::log as codec;

use super::bindings::gatewright::filter::{briefing as wit, telemetry};
use super::briefing;
use crate::log::{Level, Value};

#[derive(Clone, Debug)]
pub(crate) struct PreparedLine(String);

impl PreparedLine {
    pub(crate) fn new(message: &str, fields: &[(&str, Value)]) -> Self {
        Self(encode(message, fields))
    }

    pub(crate) fn write(&self, level: Level, more: &[(&str, Value)]) {
        let mut rest = String::new();
        push_fields(&mut rest, more);
        send(level, &self.0, &rest);
    }
}

pub(crate) fn log(level: Level, message: &str, fields: &[(&str, &str)]) {
    let fields: Vec<_> = fields.iter().map(|&(name, text)| (name, Value::Text(text))).collect();
    log_values(level, message, &fields);
}

pub(crate) fn log_values(level: Level, message: &str, fields: &[(&str, Value)]) {
    send(level, "", &encode(message, fields));
}

fn encode(message: &str, fields: &[(&str, Value)]) -> String {
    let mut line = String::with_capacity(512);
    codec::push_message(&mut line, message);
    push_fields(&mut line, fields);
    line
}

fn push_fields(line: &mut String, fields: &[(&str, Value)]) {
    for &(name, value) in fields {
        let value = match value {
            Value::Text(text) => codec::Value::Text(text),
            Value::Integer(integer) => codec::Value::Integer(integer),
            Value::Number(number) => codec::Value::Number(number),
            Value::Boolean(boolean) => codec::Value::Boolean(boolean),
            Value::Property(name) => codec::Value::Property(name),
            Value::Attribute(name) => codec::Value::Attribute(name),
        };
        codec::push_field(line, name, value);
    }
}

pub(crate) fn is_enabled(level: Level) -> bool {
    telemetry::is_enabled(lower(level))
}

fn lower(level: Level) -> telemetry::Level {
    match level {
        Level::Debug => telemetry::Level::Debug,
        Level::Info => telemetry::Level::Info,
        Level::Warn => telemetry::Level::Warn,
        Level::Error => telemetry::Level::Error,
    }
}

fn send(level: Level, prepared: &str, rest: &str) {
    briefing::apply_edits();
    wit::log(lower(level), prepared.as_bytes(), rest.as_bytes());
}
