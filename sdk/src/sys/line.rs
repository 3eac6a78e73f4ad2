//! Hands the gateway a log line as one text, which is much cheaper than a string for each part.

use super::bindings::gatewright::filter::{briefing as wit, telemetry};
use super::{briefing, entries};
use crate::log::{Level, Value};

pub(crate) fn log(level: Level, message: &str, fields: &[(&str, &str)]) {
    let fields: Vec<_> = fields.iter().map(|&(name, text)| (name, Value::Text(text))).collect();
    log_values(level, message, &fields);
}

pub(crate) fn log_values(level: Level, message: &str, fields: &[(&str, Value)]) {
    let mut line = Vec::with_capacity(512);
    entries::push(&mut line, 0, "", message);
    for &(name, value) in fields {
        let mut push = |topic: u8, value: &str| entries::push(&mut line, topic, name, value);
        match value {
            Value::Text(text) => push(0, text),
            Value::Integer(integer) => push(1, &integer.to_string()),
            Value::Number(number) => push(2, &number.to_bits().to_string()),
            Value::Boolean(boolean) => push(3, if boolean { "true" } else { "false" }),
            Value::Property(name) => push(4, name),
            Value::Attribute(name) => push(5, name),
        }
    }
    let level = match level {
        Level::Debug => telemetry::Level::Debug,
        Level::Info => telemetry::Level::Info,
        Level::Warn => telemetry::Level::Warn,
        Level::Error => telemetry::Level::Error,
    };
    briefing::apply_edits();
    wit::log(level, &line);
}
