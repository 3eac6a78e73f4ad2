//! Turns the warnings and errors of libraries into log lines.
//!
//! Libraries report through the `log` or the `tracing` crate, and [`Bridge`] listens to both. Their
//! lower levels stay off: those hold headers and credentials, and are on the request path, where a
//! level that is off costs one comparison. Only the libraries in [`LIBRARIES`] are heard, and each
//! gets a few lines a minute, since an outage can make one repeat itself for every request.

use std::fmt::{Debug, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, span};

use super::log;

/// The start of each one's module paths, and its name in the log. Before adding one, read what it
/// puts into its warnings. `h2` is left out, as its warnings are about what a client has sent.
const LIBRARIES: [(&str, &str); 5] = [
    ("hickory_", "hickory"),
    ("lapin", "lapin"),
    ("notify", "notify"),
    ("redis", "redis"),
    ("wasmtime_internal_cache", "wasmtime-cache"),
];
const WINDOW: Duration = Duration::from_secs(60);
const LINES_PER_WINDOW: u32 = 10;
const MAX_CAUSE_BYTES: usize = 1024;

static LIMITS: Mutex<[RateLimit; LIBRARIES.len()]> = Mutex::new([RateLimit::UNUSED; _]);

/// Only the first call in a process has an effect.
pub(crate) fn log_libraries() {
    let _ = ::log::set_logger(&Bridge);
    ::log::set_max_level(::log::LevelFilter::Warn);
    let _ = tracing::subscriber::set_global_default(Bridge);
}

fn library_of(target: &str) -> Option<usize> {
    LIBRARIES.iter().position(|(prefix, _)| target.starts_with(prefix))
}

/// A library's error is a warning too: the gateway logs for itself whatever has failed.
fn write(target: &str, cause: impl FnOnce() -> String) {
    let Some(library) = library_of(target) else { return };
    let Some(skipped) = LIMITS.lock()[library].admit(Instant::now()) else { return };
    let cause = cause();
    let cause = cause[..cause.floor_char_boundary(MAX_CAUSE_BYTES)].trim();
    log!(Warn, "a library warns", library = LIBRARIES[library].1, cause = cause; skipped = skipped);
}

struct RateLimit {
    window_end: Option<Instant>,
    lines: u32,
    skipped: u64,
}

impl RateLimit {
    const UNUSED: Self = Self { window_end: None, lines: 0, skipped: 0 };

    /// If a line may be written, gives how many were skipped since the last one.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.window_end.is_none_or(|end| end <= now) {
            (self.window_end, self.lines) = (Some(now + WINDOW), 0);
        }
        if self.lines == LINES_PER_WINDOW {
            self.skipped += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.skipped))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_minutes_first_line_counts_those_that_were_skipped() {
        let (mut limit, now) = (RateLimit::UNUSED, Instant::now());
        assert_eq!((0..25).filter_map(|_| limit.admit(now)).count(), 10);
        assert_eq!([(); 2].map(|()| limit.admit(now + WINDOW)), [Some(15), Some(0)]);
    }
}
