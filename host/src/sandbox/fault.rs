//! What went wrong in a filter, and the log line that says so.

use std::time::Duration;

use wasmtime::WasmBacktrace;

use super::bindings::Error;
use super::host::shorten;
use crate::exchange::{Failure, Kind};
use crate::telemetry::Line;
use crate::telemetry::metrics::Cause;

const MAX_FRAMES: usize = 24;

pub(super) struct Fault(Box<Details>);

/// Why a call was refused, or was ended for a lighter client's.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum Busy {
    #[error("all its instances are busy (limits.instances)")]
    Instances,
    #[error("all its instances are busy (limits.streams)")]
    Streams,
    #[error("its instances do not start fast enough")]
    Starts,
}

impl From<Busy> for Fault {
    fn from(busy: Busy) -> Self {
        Self::new(Cause::Busy, Kind::Unavailable, busy.to_string())
    }
}

struct Details {
    failure: Failure,
    cause: Cause,
    /// The file, line and column of a panic.
    location: Option<(String, u32, u32)>,
    backtrace: Vec<String>,
    /// What the guest printed, apart from a panic's message.
    output: String,
    /// Whether the guest wrote the failure's message, which may then quote the request.
    has_guest_text: bool,
}

impl Fault {
    pub(super) fn new(cause: Cause, kind: Kind, text: impl Into<String>) -> Self {
        Self::of(cause, Failure::new(kind, text.into()))
    }

    pub(super) fn of(cause: Cause, failure: Failure) -> Self {
        Self(Box::new(Details {
            failure,
            cause,
            location: None,
            backtrace: Vec::new(),
            output: String::new(),
            has_guest_text: false,
        }))
    }

    pub(super) fn out_of_cpu(limit: Duration) -> Self {
        Self::new(
            Cause::Cpu,
            Kind::FilterFailed,
            format!("it used more than {limit:?} of CPU time (limits.cpu)"),
        )
    }

    pub(super) fn out_of_time(limit: Duration) -> Self {
        Self::new(
            Cause::Time,
            Kind::TimedOut,
            format!("it took longer than {limit:?} (limits.time)"),
        )
    }

    pub(super) fn from_trap(error: wasmtime::Error) -> Self {
        if let Some(&busy) = error.downcast_ref::<Busy>() {
            return busy.into();
        }
        // Only the limits on memory trap with a `Failure`.
        let fault = match error.downcast_ref::<Failure>() {
            Some(failure) => Self::of(Cause::Memory, failure.clone()),
            None => {
                Self::new(Cause::Trap, Kind::FilterFailed, shorten(&error.root_cause().to_string()))
            }
        };
        fault.at(error.downcast_ref().map(function_names).unwrap_or_default())
    }

    pub(super) fn at(mut self, backtrace: Vec<String>) -> Self {
        self.0.backtrace = backtrace;
        self
    }

    /// Converts an error that a hook returned. `too_large` is the kind to report for a size error,
    /// which differs for request and response bodies.
    pub(super) fn returned(error: &Error, too_large: Kind) -> Self {
        let (kind, name, text) = match error {
            Error::Invalid(text) => (Kind::FilterFailed, "invalid: ", text),
            Error::Denied(text) => (Kind::FilterFailed, "denied: ", text),
            Error::TooLarge(text) => (too_large, "too-large: ", text),
            Error::Unavailable(text) => (Kind::Unavailable, "unavailable: ", text),
            Error::TimedOut(text) => (Kind::TimedOut, "timed-out: ", text),
            Error::Other(text) => (Kind::FilterFailed, "", text),
        };
        let mut fault = Self::new(Cause::Error, kind, format!("{name}{}", shorten(text)));
        fault.0.has_guest_text = true;
        fault
    }

    /// Adds what the guest printed before it stopped. A Rust panic's report becomes the cause.
    pub(super) fn with_output(mut self, output: &str) -> Self {
        let details = &mut *self.0;
        details.output = output.trim().to_owned();
        if let Some((before, location, message)) = split_panic(output) {
            details.failure.cause = format!("panic: {message}").into();
            details.location = Some(location);
            details.has_guest_text = true;
            details.output = before.trim().to_owned();
        }
        self
    }

    pub(super) fn failure(&self) -> &Failure {
        &self.0.failure
    }

    pub(super) fn cause(&self) -> Cause {
        self.0.cause
    }

    /// Whether this counts as the plugin's failure. A client disconnect does not, nor does a
    /// failure that another filter has already logged.
    pub(super) fn counts(&self) -> bool {
        self.0.failure.kind != Kind::ClientLeft && !self.0.failure.logged
    }

    pub(super) fn describe(&self, line: &mut Line) {
        line.text("cause", &self.0.failure.cause);
        if let Some((file, row, column)) = &self.0.location {
            line.text("file", file);
            line.scalar("line", row);
            line.scalar("column", column);
        }
        if !self.0.output.is_empty() {
            line.text("output", &self.0.output);
        }
        if !self.0.backtrace.is_empty() {
            line.list("backtrace", &self.0.backtrace);
        }
    }

    /// A summary without the guest's own message, which may quote the request.
    pub(super) fn redacted_summary(&self) -> String {
        match (&self.0.location, self.0.has_guest_text) {
            (Some((file, row, _)), _) => format!("a panic at {file}:{row}"),
            (None, true) => "an error".into(),
            (None, false) => self.0.failure.cause.to_string(),
        }
    }

    /// For a message on one line, where there is no room for the backtrace.
    pub(super) fn summary(&self) -> String {
        let cause = &self.0.failure.cause;
        match (&self.0.location, self.0.output.lines().last()) {
            (Some((file, row, _)), _) => format!("{cause} (at {file}:{row})"),
            (None, Some(printed)) => format!("{cause} (it printed: {printed})"),
            (None, None) => cause.to_string(),
        }
    }
}

pub(super) fn function_names(backtrace: &WasmBacktrace) -> Vec<String> {
    let names = backtrace.frames().iter().map(|frame| match frame.func_name() {
        Some(name) => format!("{:#}", rustc_demangle::demangle(shorten(name))),
        None => format!("function {}", frame.func_index()),
    });
    names.skip_while(|name| is_panicking(name)).take(MAX_FRAMES).collect()
}

/// Whether this frame belongs to Rust's panic machinery, which is noise in a backtrace.
fn is_panicking(function: &str) -> bool {
    const PREFIXES: [&str; 8] = [
        "abort",
        "__rustc",
        "core::panicking",
        "rust_panic",
        "std::panicking",
        "std::process::abort",
        "std::rt",
        "std::sys",
    ];
    PREFIXES.iter().any(|prefix| function.starts_with(prefix))
}

/// Reads `thread '…' panicked at FILE:LINE:COLUMN:` and the message under it.
fn split_panic(output: &str) -> Option<(&str, (String, u32, u32), &str)> {
    let (before, report) = output.rsplit_once("panicked at ")?;
    let (location, message) = report.split_once(":\n")?;
    let mut parts = location.rsplitn(3, ':');
    let (column, row) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
    let message = message.split("\nnote: run with `RUST_BACKTRACE").next()?.trim();
    let before = before.rsplit_once('\n').map_or("", |(lines, _)| lines);
    Some((before, (parts.next()?.to_owned(), row, column), message))
}
