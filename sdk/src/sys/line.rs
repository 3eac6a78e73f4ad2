//! Hands the gateway a log line as one text, which is much cheaper than a string for each part.

use super::bindings::gatewright::filter::{briefing as wit, telemetry};
use super::{briefing, items};
use crate::log::{Level, Value};

#[derive(Clone, Debug)]
pub(crate) struct PreparedLine(Vec<u8>);

impl PreparedLine {
    pub(crate) fn new(message: &str, fields: &[(&str, Value)]) -> Self {
        Self(encode(message, fields))
    }

    pub(crate) fn write(&self, level: Level, more: &[(&str, Value)]) {
        let mut rest = Vec::new();
        push_fields(&mut rest, more);
        send(level, &self.0, &rest);
    }
}

pub(crate) fn log(level: Level, message: &str, fields: &[(&str, &str)]) {
    let fields: Vec<_> = fields.iter().map(|&(name, text)| (name, Value::Text(text))).collect();
    log_values(level, message, &fields);
}

pub(crate) fn log_values(level: Level, message: &str, fields: &[(&str, Value)]) {
    send(level, &[], &encode(message, fields));
}

fn encode(message: &str, fields: &[(&str, Value)]) -> Vec<u8> {
    let mut line = Vec::with_capacity(512);
    items::push(&mut line, None, message);
    push_fields(&mut line, fields);
    line
}

fn push_fields(line: &mut Vec<u8>, fields: &[(&str, Value)]) {
    for &(name, value) in fields {
        let mut push = |case: u8, value: &str| {
            items::push(line, Some(case), name);
            items::push(line, None, value);
        };
        match value {
            Value::Text(text) => push(0, text),
            Value::Integer(integer) => push(1, &integer.to_string()),
            Value::Number(number) => push(2, &number.to_bits().to_string()),
            Value::Boolean(boolean) => push(3, if boolean { "true" } else { "false" }),
            Value::Property(name) => push(4, name),
            Value::Attribute(name) => push(5, name),
        }
    }
}

fn send(level: Level, prepared: &[u8], rest: &[u8]) {
    let level = match level {
        Level::Debug => telemetry::Level::Debug,
        Level::Info => telemetry::Level::Info,
        Level::Warn => telemetry::Level::Warn,
        Level::Error => telemetry::Level::Error,
    };
    briefing::apply_edits();
    wit::log(level, prepared, rest);
}
