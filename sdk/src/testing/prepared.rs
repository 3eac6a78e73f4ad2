//! A prepared log line, as the fake host keeps it.

use crate::log::{Level, Value};

#[derive(Clone, Debug)]
pub(crate) struct PreparedLine {
    message: String,
    fields: Vec<(String, Kept)>,
}

/// A value that owns its text.
#[derive(Clone, Debug)]
enum Kept {
    Text(String),
    Property(String),
    Attribute(String),
    Scalar(Value<'static>),
}

impl PreparedLine {
    pub(crate) fn new(message: &str, fields: &[(&str, Value)]) -> Self {
        let keep = |value: Value| match value {
            Value::Text(text) => Kept::Text(text.into()),
            Value::Property(name) => Kept::Property(name.into()),
            Value::Attribute(name) => Kept::Attribute(name.into()),
            Value::Integer(integer) => Kept::Scalar(integer.into()),
            Value::Number(number) => Kept::Scalar(number.into()),
            Value::Boolean(boolean) => Kept::Scalar(boolean.into()),
        };
        let fields = fields.iter().map(|&(name, value)| (name.into(), keep(value))).collect();
        Self { message: message.into(), fields }
    }

    pub(crate) fn write(&self, level: Level, more: &[(&str, Value)]) {
        let own = self.fields.iter().map(|(name, kept)| match kept {
            Kept::Text(text) => (&**name, Value::Text(text)),
            Kept::Property(property) => (&**name, Value::Property(property)),
            Kept::Attribute(attribute) => (&**name, Value::Attribute(attribute)),
            Kept::Scalar(value) => (&**name, *value),
        });
        let fields = Vec::from_iter(own.chain(more.iter().copied()));
        super::sys::log_values(level, &self.message, &fields);
    }
}
