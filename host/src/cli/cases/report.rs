//! Prints how the cases went.

use serde::Serialize;
use serde_json::{Value, json};

use super::mismatch::Mismatch;
use super::outcome::Outcome;
use super::stage::PLUGIN;
use super::suite::Case;
use crate::cli::plugin::readable_size;
use crate::cli::print;

const LONGEST_VALUE: usize = 2000;
/// The same on every line of a case.
const UNSHOWN_FIELDS: [&str; 3] = ["time", "route", "request_id"];

#[derive(Serialize)]
pub(super) struct Report {
    name: String,
    location: String,
    pub(super) passed: bool,
    cpu_microseconds: u128,
    memory_bytes: usize,
    mismatches: Vec<Mismatch>,
    log: Vec<Value>,
}

impl Report {
    pub(super) fn new(case: &Case, mismatches: Vec<Mismatch>, outcome: Outcome) -> Self {
        let (usage, log) = match outcome {
            Outcome::Ran(run) => (run.usage, run.log),
            Outcome::Refused(_) => Default::default(),
        };
        Self {
            name: case.name.value.clone(),
            location: case.name.location.to_string(),
            passed: mismatches.is_empty(),
            cpu_microseconds: usage.cpu.as_micros(),
            memory_bytes: usage.memory,
            mismatches,
            log,
        }
    }

    pub(super) fn print(&self) {
        let verdict = if self.passed { "pass" } else { "FAIL" };
        let (cpu, memory) =
            (self.cpu_microseconds as f64 / 1000.0, readable_size(self.memory_bytes));
        print(format_args!("{verdict}  {}  (cpu {cpu:.2} ms, memory {memory})", self.name));
        if self.passed {
            return;
        }
        print(format_args!("      at {}", self.location));
        for Mismatch { key, expected, actual } in &self.mismatches {
            print(format_args!("      {key}"));
            print(format_args!("        expected  {}", shown(expected)));
            print(format_args!("        actual    {}", shown(actual)));
        }
        self.log.iter().for_each(print_log_line);
    }
}

pub(super) fn print_summary(reports: &[Report], as_json: bool) {
    let passed = reports.iter().filter(|report| report.passed).count();
    let failed = reports.len() - passed;
    if as_json {
        print(json!({ "passed": passed, "failed": failed, "cases": reports }));
    } else {
        print(format_args!("\n{passed} passed, {failed} failed"));
    }
}

fn print_log_line(line: &Value) {
    let level = line["level"].as_str().unwrap_or_default();
    print(format_args!("      log: {level} {}", shown(&line["message"])));
    let is_news =
        |name: &str| !["level", "message"].contains(&name) && !UNSHOWN_FIELDS.contains(&name);
    for (name, value) in line
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, value)| is_news(name) && **value != PLUGIN)
    {
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        for (index, item) in items.iter().enumerate() {
            let label = if index == 0 { name.escape_debug().to_string() } else { String::new() };
            print(format_args!("        {label:9} {}", shown(item)));
        }
    }
}

/// As JSON, in which nothing that a plugin wrote can steer the terminal.
fn shown(value: &Value) -> String {
    let mut text = value.to_string().replace(char::is_control, "\u{fffd}");
    if text.len() > LONGEST_VALUE {
        text.truncate(text.floor_char_boundary(LONGEST_VALUE));
        text.push_str("… (--json shows all)");
    }
    text
}
