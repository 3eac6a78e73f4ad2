//! The log and the metrics, within the gateway's bounds.

use std::collections::{BTreeMap, HashMap};

use gatewright_rules::limits;
use serde_json::{Map, Value};

use super::exchange::Exchange;
use super::invalid;
use crate::Result;
use crate::log::{self, Level};

/// A line that the filter logged.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LogLine {
    /// How much it matters.
    pub level: Level,
    /// Its message.
    pub message: String,
    /// The filter's own fields, as a JSON object.
    pub fields: Value,
}

type SeriesName = (String, BTreeMap<String, String>);

#[derive(Default)]
struct Series {
    count: u64,
    observations: Vec<f64>,
}

#[derive(Default)]
pub(super) struct Telemetry {
    pub(super) lines: Vec<LogLine>,
    lines_before_call: usize,
    series: HashMap<SeriesName, Series>,
}

impl Telemetry {
    pub(super) fn begin_call(&mut self) {
        self.lines_before_call = self.lines.len();
    }

    pub(super) fn log(&mut self, level: Level, message: &str, fields: Map<String, Value>) {
        if self.lines.len() - self.lines_before_call >= limits::MAX_LOG_LINES_PER_CALL {
            return;
        }
        let line = LogLine { level, message: cut(message), fields: fields.into() };
        // The test harness shows this when a test fails.
        eprintln!("{level:?} {} {}", line.message, line.fields);
        self.lines.push(line);
    }

    pub(super) fn count(&mut self, name: &str, labels: &[(&str, &str)], by: u64) -> Result<()> {
        self.series(name, labels, by as f64)
            .map(|series| series.count = series.count.saturating_add(by))
    }

    pub(super) fn observe(
        &mut self,
        name: &str,
        labels: &[(&str, &str)],
        value: f64,
    ) -> Result<()> {
        self.series(name, labels, value).map(|series| series.observations.push(value))
    }

    pub(super) fn counter(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        self.series.get(&series_name(name, labels)).map_or(0, |series| series.count)
    }

    pub(super) fn observations(&self, name: &str, labels: &[(&str, &str)]) -> Vec<f64> {
        let series = self.series.get(&series_name(name, labels));
        series.map(|series| series.observations.clone()).unwrap_or_default()
    }

    fn series(&mut self, name: &str, labels: &[(&str, &str)], value: f64) -> Result<&mut Series> {
        limits::check_metric(name, labels, value).map_err(invalid)?;
        let key = series_name(name, labels);
        if self.series.len() >= limits::MAX_SERIES && !self.series.contains_key(&key) {
            return Err(invalid("the plugin has too many series"));
        }
        Ok(self.series.entry(key).or_default())
    }
}

fn series_name(name: &str, labels: &[(&str, &str)]) -> SeriesName {
    (name.to_owned(), labels.iter().map(|&(name, value)| (name.into(), value.into())).collect())
}

fn cut(text: &str) -> String {
    limits::shorten(text).to_owned()
}

/// A line's fields, with the properties and attributes that they name filled in.
pub(super) fn resolve(fields: &[(&str, log::Value)], of: Option<&Exchange>) -> Map<String, Value> {
    let fields = fields.iter().take(limits::MAX_LOG_FIELDS);
    fields
        .filter_map(|&(name, value)| {
            Some((limits::shorten_field_name(name).into(), json(value, of)?))
        })
        .collect()
}

fn json(value: log::Value, exchange: Option<&Exchange>) -> Option<Value> {
    Some(match value {
        log::Value::Text(text) => cut(text).into(),
        log::Value::Integer(integer) => integer.into(),
        log::Value::Number(number) => number.into(),
        log::Value::Boolean(boolean) => boolean.into(),
        log::Value::Property(name) => {
            let text = exchange?.property(name)?;
            let is_number =
                [".bytes", ".status", "-ms", ".tries"].iter().any(|it| name.ends_with(it));
            let number = text.parse().ok().filter(|_| is_number);
            number.map_or_else(|| cut(&text).into(), Value::Number)
        }
        log::Value::Attribute(name) => {
            cut(&exchange.filter(|it| it.flight.borrow().hook.has_exchange())?.attribute(name)?)
                .into()
        }
    })
}
