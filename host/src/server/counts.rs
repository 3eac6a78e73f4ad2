//! The clients' connections, counted over all listeners for the life of the process.

use std::sync::{Arc, LazyLock};

use crate::exchange::Client;
use crate::telemetry::log_once;
use crate::telemetry::metrics::{Counter, OpenCount, Report};

pub(super) static CONNECTIONS: LazyLock<Arc<OpenCount>> = LazyLock::new(Arc::default);
pub(super) static REFUSED: Counter = Counter::new();
static DISPLACED: Counter = Counter::new();

/// Counts and logs a connection that is closed because its client holds most of something.
pub(super) fn note_displaced(client: &Client, cause: impl FnOnce() -> String) {
    DISPLACED.add(1);
    let client_ip = client.forwarded_for.lock().unwrap_or(client.peer);
    log_once!(Warn, "connections are closed to make room", client_ip = client_ip, cause = cause());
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
