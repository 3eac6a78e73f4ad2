//! `telemetry`: a plugin's log lines and metrics.

use gatewright_rules::briefing::log::Value;
use gatewright_rules::limits::{MAX_LOG_FIELDS, MAX_LOG_LINES_PER_CALL};

use super::fields::Field;
use super::{Host, Scope, combined, shorten};
use crate::chain::Hook;
use crate::exchange::Exchange;
use crate::sandbox::bindings::telemetry as wit;
use crate::telemetry::metrics::{Instrument, Series};
use crate::telemetry::{Level, Line, access, repeats, sink};

/// An `info` line of `on-complete` with this message is an access line, whichever plugin writes it.
const ACCESS_MESSAGE: &str = "request";

#[derive(Default)]
pub(super) struct State {
    /// The lines that the running call has logged.
    lines: usize,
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
    /// Whether logs and metrics are kept. They are not in a shadow's replay, nor in a repeated
    /// `configure`, which would duplicate its output from load time.
    fn is_reported(&self) -> bool {
        match &self.scope {
            Scope::Idle => false,
            Scope::Configure { is_first, .. } => *is_first,
            Scope::Hook(call) => !call.recorder.is_replaying(),
        }
    }

    /// Warnings and errors count as failures, and so do the bundled plugins' refusals. Access lines
    /// come from `on-complete`, whose lines are all written.
    fn is_repeated_failure(&self, level: Level, message: &str) -> bool {
        self.scope.hook() != Some(Hook::Complete)
            && (level >= Level::Warn || (level == Level::Info && self.profile.is_bundled))
            && self.scope.call().is_some_and(|call| {
                let facts = &call.exchange.facts;
                let detail = (facts.route_id(), facts.client_ip);
                !repeats::admit_for_plugin(&self.profile.name, message, detail)
            })
    }

    fn write_line(
        &mut self,
        level: Level,
        message: &str,
        fields: impl FnOnce(&mut Line, Option<&Exchange>),
    ) {
        let is_access = self.scope.hook() == Some(Hook::Complete)
            && level == Level::Info
            && message == ACCESS_MESSAGE;
        if !(is_access || level.is_enabled())
            || !self.is_reported()
            || self.telemetry.lines > MAX_LOG_LINES_PER_CALL
        {
            return;
        }
        self.telemetry.lines += 1;
        let within_limit = self.telemetry.lines <= MAX_LOG_LINES_PER_CALL;
        let (level, message) = match within_limit {
            true => (level, shorten(message)),
            false => (Level::Warn, "the rest of this call's log is dropped: it wrote 32 lines"),
        };
        if self.is_repeated_failure(level, message) {
            return;
        }
        if is_access && within_limit {
            return self.write_access_line(fields);
        }
        let (mut line, exchange) = self.begin_line(Line::new(level, message));
        if within_limit {
            fields(&mut line, exchange);
        }
        sink::write_for_plugin(&mut line);
    }

    fn write_access_line(&self, fields: impl FnOnce(&mut Line, Option<&Exchange>)) {
        if let Some(call) = self.scope.call().filter(|_| access::is_combined()) {
            return access::write(&combined::line(&call.exchange));
        }
        let (mut line, exchange) = self.begin_line(access::begin_line(ACCESS_MESSAGE));
        fields(&mut line, exchange);
        access::write(line.finish());
    }

    #[inline]
    fn begin_line(&self, mut line: Line) -> (Line, Option<&Exchange>) {
        self.profile.identify(&mut line);
        let call = self.scope.call().filter(|call| call.phase.has_request());
        let exchange = call.map(|call| &*call.exchange);
        exchange.inspect(|exchange| exchange.facts.identify(&mut line));
        (line, exchange)
    }

    /// A line of the gateway's own about the running call.
    pub(super) fn write_own_line(
        &self,
        level: Level,
        message: &str,
        fields: impl FnOnce(&mut Line),
    ) {
        if level.is_enabled() && self.is_reported() {
            let (mut line, _) = self.begin_line(Line::new(level, message));
            fields(&mut line);
            sink::write_for_plugin(&mut line);
        }
    }

    pub(in crate::sandbox) fn write_fields<'a>(
        &mut self,
        level: wit::Level,
        message: &str,
        prepared: &[Field<'_>],
        others: impl Iterator<Item = Field<'a>>,
    ) {
        self.write_line(level.into(), message, |line, exchange| {
            prepared.iter().for_each(|field| field.write(line, exchange));
            others
                .take(MAX_LOG_FIELDS - prepared.len())
                .for_each(|field| field.write(line, exchange));
        });
    }

    /// Logs what the guest has printed to stdout and stderr.
    pub(in crate::sandbox) fn log_output(&mut self) {
        let Some(output) = self.wasi.take_output() else { return };
        for printed in output.lines() {
            self.write_line(Level::Info, printed, |line, _| line.text("source", "print"));
        }
    }

    fn record(&mut self, series: Series, value: f64) {
        if self.is_reported()
            && self.scope.call().is_some()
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
        let fields = fields.iter().map(|(name, text)| Field::new(name, Value::Text(text)));
        self.write_fields(level, &message, &[], fields);
    }

    fn log_values(
        &mut self,
        level: wit::Level,
        message: String,
        fields: Vec<(String, wit::Value)>,
    ) {
        let fields = fields.iter().map(|(name, value)| {
            let value = match value {
                wit::Value::Text(text) => Value::Text(text),
                wit::Value::Integer(number) => Value::Integer(*number),
                wit::Value::Number(number) => Value::Number(*number),
                wit::Value::Boolean(flag) => Value::Boolean(*flag),
                wit::Value::Property(name) => Value::Property(name),
                wit::Value::Attribute(name) => Value::Attribute(name),
            };
            Field::new(name, value)
        });
        self.write_fields(level, &message, &[], fields);
    }

    fn is_enabled(&mut self, level: wit::Level) -> bool {
        Level::from(level).is_enabled()
    }

    fn count(&mut self, name: String, labels: Vec<(String, String)>, by: u64) {
        self.record(Series { name, instrument: Instrument::Counter, labels }, by as f64);
    }

    fn observe(&mut self, name: String, labels: Vec<(String, String)>, value: f64) {
        self.record(Series { name, instrument: Instrument::Histogram, labels }, value);
    }
}
