//! `telemetry`: a plugin's log lines and metrics.

use super::entries::{self, Entry};
use super::{Host, Phase, shorten};
use crate::exchange::{Exchange, Fact};
use crate::telemetry::metrics::{Instrument, Series};
use crate::telemetry::{Level, Line, sink};
use crate::wasm::bindings::telemetry as wit;

const MAX_LINES_PER_CALL: usize = 32;
const MAX_FIELDS: usize = 32;
const MAX_NAME_BYTES: usize = 128;

/// The WIT's `value`, borrowed.
enum Value<'a> {
    Text(&'a str),
    Integer(i64),
    Number(f64),
    Boolean(bool),
    Property(&'a str),
    Attribute(&'a str),
}

impl<'a> From<&'a wit::Value> for Value<'a> {
    fn from(value: &'a wit::Value) -> Self {
        match value {
            wit::Value::Text(text) => Self::Text(text),
            wit::Value::Integer(number) => Self::Integer(*number),
            wit::Value::Number(number) => Self::Number(*number),
            wit::Value::Boolean(flag) => Self::Boolean(*flag),
            wit::Value::Property(name) => Self::Property(name),
            wit::Value::Attribute(name) => Self::Attribute(name),
        }
    }
}

impl<'a> Value<'a> {
    /// None if it is malformed.
    fn of(entry: Entry<'a>) -> Option<Self> {
        Some(match entry.topic {
            0 => Self::Text(entry.value),
            1 => Self::Integer(entry.value.parse().ok()?),
            2 => Self::Number(f64::from_bits(entry.value.parse().ok()?)),
            3 => Self::Boolean(entry.value.parse().ok()?),
            4 => Self::Property(entry.value),
            5 => Self::Attribute(entry.value),
            _ => return None,
        })
    }

    fn write(self, name: &str, line: &mut Line, exchange: Option<&Exchange>) {
        match self {
            Self::Text(text) => line.text(name, shorten(text)),
            Self::Integer(number) => line.scalar(name, number),
            Self::Number(number) => line.scalar(name, number),
            Self::Boolean(flag) => line.scalar(name, flag),
            Self::Property(property) => match exchange.and_then(|it| it.property(property)) {
                Some(Fact::Text(text)) => line.text(name, shorten(&text)),
                Some(Fact::Count(count)) => line.scalar(name, count),
                Some(Fact::Measure(number)) => line.scalar(name, number),
                None => {}
            },
            Self::Attribute(attribute) => {
                if let Some(text) = exchange.and_then(|it| it.attributes.get(attribute)) {
                    line.text(name, shorten(text));
                }
            }
        }
    }
}

/// A plugin's field of such a name gets a prefix, so that it cannot pass for the host's.
fn is_hosts_field(name: &str) -> bool {
    matches!(name, "time" | "level" | "message" | "plugin" | "candidate" | "route" | "request_id")
}

impl From<wit::Level> for Level {
    fn from(level: wit::Level) -> Self {
        match level {
            wit::Level::Debug => Self::Debug,
            wit::Level::Info => Self::Info,
            wit::Level::Warn => Self::Warn,
            wit::Level::Error => Self::Error,
        }
    }
}

impl Host {
    /// A shadow leaves no trace, and a `configure` has had its say when the file was loaded.
    fn is_heard(&self) -> bool {
        !self.tape.is_replaying() && self.phase != Phase::Reconfigure
    }

    fn write_line(
        &mut self,
        level: Level,
        message: &str,
        fields: impl FnOnce(&mut Line, Option<&Exchange>),
    ) {
        if !level.is_enabled() || !self.is_heard() || self.log_lines > MAX_LINES_PER_CALL {
            return;
        }
        self.log_lines += 1;
        let within_limit = self.log_lines <= MAX_LINES_PER_CALL;
        let mut line = match within_limit {
            true => Line::new(level, shorten(message)),
            false => {
                Line::new(Level::Warn, "the rest of this call's log is dropped: it wrote 32 lines")
            }
        };
        self.profile.identify(&mut line);
        let exchange = (!self.is_configuring()).then_some(&*self.exchange);
        if let Some(exchange) = exchange {
            exchange.facts.identify(&mut line);
        }
        if within_limit {
            fields(&mut line, exchange);
        }
        sink::write_for_plugin(&mut line);
    }

    fn write_fields<'a>(
        &mut self,
        level: wit::Level,
        message: &str,
        fields: impl Iterator<Item = (&'a str, Value<'a>)>,
    ) {
        self.write_line(level.into(), message, |line, exchange| {
            let is_traced = exchange.is_some_and(|it| it.facts.trace_id().is_some());
            for (name, value) in fields.take(MAX_FIELDS) {
                let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
                match is_hosts_field(name) || is_traced && name == "trace_id" {
                    true => value.write(&format!("field.{name}"), line, exchange),
                    false => value.write(name, line, exchange),
                }
            }
        });
    }

    /// `briefing.log`. The line ends before its first malformed entry.
    pub(super) fn log_entries(&mut self, level: wit::Level, line: &str) {
        let mut entries = entries::read(line);
        let message = entries.next().map_or("", |entry| entry.value);
        let fields = entries.map_while(|entry| Some((entry.name, Value::of(entry)?)));
        self.write_fields(level, message, fields);
    }

    /// Logs what the guest has printed to stdout and stderr.
    pub(in crate::wasm) fn log_output(&mut self) {
        let Some(output) = self.wasi.take_output() else { return };
        for printed in output.lines() {
            self.write_line(Level::Info, printed, |line, _| line.text("source", "print"));
        }
    }

    fn record(&mut self, series: Series, value: f64) {
        if self.is_heard()
            && !self.is_configuring()
            && let Err(cause) = self.profile.metrics.record(series, value)
        {
            self.write_line(Level::Debug, "a metric was dropped", |line, _| {
                line.text("cause", cause)
            });
        }
    }
}

impl wit::Host for Host {
    fn log(&mut self, level: wit::Level, message: String, fields: Vec<(String, String)>) {
        let fields = fields.iter().map(|(name, text)| (&**name, Value::Text(text)));
        self.write_fields(level, &message, fields);
    }

    fn log_values(
        &mut self,
        level: wit::Level,
        message: String,
        fields: Vec<(String, wit::Value)>,
    ) {
        let fields = fields.iter().map(|(name, value)| (&**name, value.into()));
        self.write_fields(level, &message, fields);
    }

    fn count(&mut self, name: String, labels: Vec<(String, String)>, by: u64) {
        self.record(Series { name, instrument: Instrument::Counter, labels }, by as f64);
    }

    fn observe(&mut self, name: String, labels: Vec<(String, String)>, value: f64) {
        self.record(Series { name, instrument: Instrument::Histogram, labels }, value);
    }
}
