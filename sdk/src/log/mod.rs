//! Lines in the gateway's log.
//!
//! The gateway adds `time`, `level`, `message`, `plugin`, `route` and `request_id` to each. One
//! hook call may write 32 lines, each with 40 fields and 4 KiB a text; the rest is dropped.
//!
//! ```
//! use gatewright_sdk::log::{self, Level};
//!
//! log::info("tenant found", &[("tenant", "acme")]);
//! log::values(Level::Warn, "slow lookup", &[("ms", 412.into()), ("cached", false.into())]);
//! ```
//!
//! The macros of the `log` and `tracing` crates reach the same log at their levels, from the filter and
//! from its dependencies. Turn off the default features of those names to install a logger of your own.

#[cfg(any(feature = "log", feature = "tracing"))]
mod bridges;

#[cfg(any(feature = "log", feature = "tracing"))]
pub(crate) use self::bridges::install as install_bridges;
use crate::sys;

/// How much a line matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    /// For whoever works on the filter.
    Debug,
    /// What ordinarily happens.
    Info,
    /// Something that an operator may want to look at.
    Warn,
    /// Something failed.
    Error,
}

/// A field that keeps its type in the JSON line. Strings, numbers and booleans become one with
/// `.into()`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value<'a> {
    /// A string.
    Text(&'a str),
    /// A whole number.
    Integer(i64),
    /// Any other number.
    Number(f64),
    /// `true` or `false`.
    Boolean(bool),
    /// The request's [property](crate::Exchange::property) of this name. The gateway fills it in,
    /// which is cheaper than fetching it, and leaves the field out if there is none.
    Property(&'a str),
    /// The request's [attribute](crate::Exchange::attribute) of this name, likewise. `on_body` has none.
    Attribute(&'a str),
}

/// Whether the gateway keeps lines of this level. Ask before a line that is costly to make.
pub fn is_enabled(level: Level) -> bool {
    sys::is_enabled(level)
}

/// Writes a line at [`Level::Debug`].
pub fn debug(message: &str, fields: &[(&str, &str)]) {
    sys::log(Level::Debug, message, fields);
}

/// Writes a line at [`Level::Info`].
pub fn info(message: &str, fields: &[(&str, &str)]) {
    sys::log(Level::Info, message, fields);
}

/// Writes a line at [`Level::Warn`].
pub fn warn(message: &str, fields: &[(&str, &str)]) {
    sys::log(Level::Warn, message, fields);
}

/// Writes a line at [`Level::Error`].
pub fn error(message: &str, fields: &[(&str, &str)]) {
    sys::log(Level::Error, message, fields);
}

/// Writes a line whose fields may be numbers and booleans.
pub fn values(level: Level, message: &str, fields: &[(&str, Value)]) {
    sys::log_values(level, message, fields);
}

/// A line that is written for many requests. That costs much less than [`values`] each time.
/// Make it in `configure`.
///
/// ```
/// use gatewright_sdk::log::{Level, PreparedLine, Value};
///
/// let line = PreparedLine::new("served", &[("status", Value::Property("response.status"))]);
/// line.write(Level::Info, &[("tenant", "acme".into())]);
/// ```
#[derive(Clone, Debug)]
pub struct PreparedLine(sys::PreparedLine);

impl PreparedLine {
    /// Properties and attributes among the fields are those of the request that it is written for.
    pub fn new(message: &str, fields: &[(&str, Value)]) -> Self {
        Self(sys::PreparedLine::new(message, fields))
    }

    /// Writes the line, with `more` fields after its own.
    pub fn write(&self, level: Level, more: &[(&str, Value)]) {
        self.0.write(level, more);
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text)
    }
}

impl<'a> From<&'a String> for Value<'a> {
    fn from(text: &'a String) -> Self {
        Self::Text(text)
    }
}

impl From<f64> for Value<'_> {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Value<'_> {
    fn from(boolean: bool) -> Self {
        Self::Boolean(boolean)
    }
}

macro_rules! from_integers {
    ($($integer:ty),*) => {$(
        impl From<$integer> for Value<'_> {
            fn from(integer: $integer) -> Self {
                Self::Integer(i64::try_from(integer).unwrap_or(i64::MAX))
            }
        }
    )*};
}

from_integers!(i32, i64, u16, u32, u64, usize);
