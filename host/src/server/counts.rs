//! The clients' connections, counted over all listeners for the life of the process.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::exchange::Client;
use crate::telemetry::log;
use crate::telemetry::metrics::{Counter, OpenCount, Report};

pub(super) static CONNECTIONS: LazyLock<Arc<OpenCount>> = LazyLock::new(Arc::default);
pub(super) static REFUSED: Counter = Counter::new();
static DISPLACED: Counter = Counter::new();

/// A flood is logged once in this time.
const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// Counts and logs a connection that is closed because its client holds most of something.
pub(super) fn note_displaced(client: &Client, cause: impl FnOnce() -> String) {
    static LOGGED: Mutex<Option<Instant>> = Mutex::new(None);
    DISPLACED.add(1);
    if is_log_due(&mut LOGGED.lock()) {
        let client_ip = client.forwarded_for.lock().unwrap_or(client.peer);
        log!(Warn, "connections are closed to make room", client_ip = client_ip, cause = cause());
    }
}

pub(super) fn is_log_due(last: &mut Option<Instant>) -> bool {
    let is_due = last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL);
    if is_due {
        *last = Some(Instant::now());
    }
    is_due
}

pub(crate) fn report(report: &mut Report) {
    let help = "Open connections of clients.";
    report.gauge("gatewright_connections", help, &[], CONNECTIONS.present());
    let help = "Connections of clients that were accepted.";
    report.counter("gatewright_connections_accepted_total", help, &[], CONNECTIONS.ever());
    let help = "Connections that were refused for server.limits.connections or file descriptors.";
    report.counter("gatewright_connections_refused_total", help, &[], REFUSED.get());
    let help = "Connections of the heaviest clients that were closed to make room.";
    report.counter("gatewright_connections_displaced_total", help, &[], DISPLACED.get());
}
