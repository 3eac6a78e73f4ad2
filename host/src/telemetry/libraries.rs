//! Turns the warnings and errors of libraries into log lines.
//!
//! Libraries report through the `log` or the `tracing` crate, and [`Bridge`] listens to both. Their
//! lower levels stay off: those hold headers and credentials, and are on the request path, where a
//! level that is off costs one comparison. Only the libraries in [`LIBRARIES`] are heard, and each
//! gets only a few lines, since an outage can make one repeat itself for every request.

use std::fmt::{Debug, Write};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, span};

use super::{Level, Line, repeats, sink};

/// The start of each one's module paths, and its name in the log. Before adding one, read what it
/// puts into its warnings. `h2` is left out, as its warnings are about what a client has sent.
const LIBRARIES: [(&str, &str); 5] = [
    ("hickory_", "hickory"),
    ("lapin", "lapin"),
    ("notify", "notify"),
    ("redis", "redis"),
    ("wasmtime_internal_cache", "wasmtime-cache"),
];
const LINES_PER_WINDOW: usize = 10;
const MAX_CAUSE_BYTES: usize = 1024;

/// Only the first call in a process has an effect.
pub(crate) fn log_libraries() {
    let _ = ::log::set_logger(&Bridge);
    ::log::set_max_level(::log::LevelFilter::Warn);
    let _ = tracing::subscriber::set_global_default(Bridge);
}

fn library_of(target: &str) -> Option<&'static str> {
    LIBRARIES.iter().find(|(prefix, _)| target.starts_with(prefix)).map(|(_, name)| *name)
}

/// A library's error is a warning too: the gateway logs for itself whatever has failed.
fn write(target: &str, cause: impl FnOnce() -> String) {
    const MESSAGE: &str = "a library warns";
    if let Some(library) = library_of(target)
        && Level::Warn.is_enabled()
        && repeats::admit_first(LINES_PER_WINDOW, MESSAGE, &[("library", library)])
    {
        let (mut line, cause) = (Line::new(Level::Warn, MESSAGE), cause());
        line.text("library", library);
        line.text("cause", cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)].trim());
        sink::write(&mut line);
    }
}

struct Bridge;

impl ::log::Log for Bridge {
    fn enabled(&self, metadata: &::log::Metadata<'_>) -> bool {
        metadata.level() <= ::log::Level::Warn && library_of(metadata.target()).is_some()
    }

    fn log(&self, record: &::log::Record<'_>) {
        write(record.target(), || record.args().to_string());
    }

    fn flush(&self) {}
}

impl tracing::Subscriber for Bridge {
    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
            && *metadata.level() <= LevelFilter::WARN
            && library_of(metadata.target()).is_some()
    }

    fn event(&self, event: &Event<'_>) {
        write(event.metadata().target(), || {
            let mut text = String::new();
            event.record(&mut |field: &Field, value: &dyn Debug| {
                let _ = match field.name() {
                    "message" => write!(text, "{value:?} "),
                    name => write!(text, "{name}={value:?} "),
                };
            });
            text
        });
    }

    // No span is enabled, so the rest is never called.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
