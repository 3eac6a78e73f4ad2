//! `telemetry`: a plugin's log lines and metrics.

use super::{Host, Phase, shorten};
use crate::exchange::{Exchange, Fact};
use crate::telemetry::metrics::{Instrument, Series};
use crate::telemetry::{Level, Line, sink};
use crate::wasm::bindings::telemetry as wit;

const MAX_LINES_PER_CALL: usize = 32;
const MAX_FIELDS: usize = 32;
const MAX_NAME_BYTES: usize = 128;
/// A plugin's field of such a name gets a prefix, so that it cannot pass for the host's.
const HOST_FIELDS: [&str; 7] =
    ["time", "level", "message", "plugin", "candidate", "route", "request_id"];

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

    fn write_fields(
        &mut self,
        level: wit::Level,
        message: &str,
        fields: impl Iterator<Item = (String, wit::Value)>,
    ) {
        self.write_line(level.into(), message, |line, exchange| {
            let is_traced = exchange.is_some_and(|it| it.facts.trace_id().is_some());
            for (mut name, value) in fields.take(MAX_FIELDS) {
                name.truncate(name.floor_char_boundary(MAX_NAME_BYTES));
                if HOST_FIELDS.contains(&name.as_str()) || is_traced && name == "trace_id" {
                    name.insert_str(0, "field.");
                }
                match value {
                    wit::Value::Text(text) => line.text(&name, shorten(&text)),
                    wit::Value::Integer(number) => line.scalar(&name, number),
                    wit::Value::Number(number) => line.scalar(&name, number),
                    wit::Value::Boolean(flag) => line.scalar(&name, flag),
                    wit::Value::Property(property) => {
                        match exchange.and_then(|it| it.property(&property)) {
                            Some(Fact::Text(text)) => line.text(&name, shorten(&text)),
                            Some(Fact::Count(count)) => line.scalar(&name, count),
                            None => {}
                        }
                    }
                    wit::Value::Attribute(attribute) => {
                        if let Some(text) = exchange.and_then(|it| it.attributes.get(&attribute)) {
                            line.text(&name, shorten(text));
                        }
                    }
                }
            }
        });
    }

    /// Logs what the guest has printed to stdout and stderr.
    pub(in crate::wasm) fn log_output(&mut self) {
        for printed in self.wasi.take_output().iter().flat_map(|output| output.lines()) {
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
        let fields = fields.into_iter().map(|(name, text)| (name, wit::Value::Text(text)));
        self.write_fields(level, &message, fields);
    }

    fn log_values(
        &mut self,
        level: wit::Level,
        message: String,
        fields: Vec<(String, wit::Value)>,
    ) {
        self.write_fields(level, &message, fields.into_iter());
    }

    fn count(&mut self, name: String, labels: Vec<(String, String)>, by: u64) {
        self.record(Series { name, instrument: Instrument::Counter, labels }, by as f64);
    }

    fn observe(&mut self, name: String, labels: Vec<(String, String)>, value: f64) {
        self.record(Series { name, instrument: Instrument::Histogram, labels }, value);
    }
}
