//! A log line as items: its message, and then a tagged name and a value for each field.

use super::items;
use crate::limits::shorten;

/// The WIT's `telemetry.value`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Text(&'a str),
    Integer(i64),
    Number(f64),
    Boolean(bool),
    Property(&'a str),
    Attribute(&'a str),
}

#[inline]
pub fn push_message(line: &mut String, message: &str) {
    items::push(line, None, shorten(message));
}

#[inline]
pub fn push_field(line: &mut String, name: &str, value: Value) {
    let mut push = |tag: u8, value: &str| {
        items::push(line, Some(tag), shorten(name));
        items::push(line, None, shorten(value));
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

/// Decodes the items that follow a message, up to the first malformed field.
#[inline]
pub fn read_fields<'a>(
    mut items: impl Iterator<Item = &'a str>,
) -> impl Iterator<Item = (&'a str, Value<'a>)> {
    std::iter::from_fn(move || {
        let ((tag, name), text) = (items::split_tag(items.next()?)?, items.next()?);
        let value = match tag {
            0 => Value::Text(text),
            1 => Value::Integer(text.parse().ok()?),
            2 => Value::Number(f64::from_bits(text.parse().ok()?)),
            3 => Value::Boolean(text.parse().ok()?),
            4 => Value::Property(text),
            5 => Value::Attribute(text),
            _ => return None,
        };
        Some((name, value))
    })
}
