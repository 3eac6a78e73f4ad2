//! The clients' connections, counted over all listeners for the life of the process.

use std::sync::{Arc, LazyLock};

use crate::telemetry::metrics::{Counter, OpenCount, Report};

pub(super) static CONNECTIONS: LazyLock<Arc<OpenCount>> = LazyLock::new(Arc::default);
pub(super) static REFUSED: Counter = Counter::new();

pub(crate) fn report(report: &mut Report) {
    let help = "Open connections of clients.";
    report.gauge("gatewright_connections", help, &[], CONNECTIONS.present());
    let help = "Connections of clients that were accepted.";
    report.counter("gatewright_connections_accepted_total", help, &[], CONNECTIONS.ever());
    let help = "Connections that were refused for server.limits.connections.";
    report.counter("gatewright_connections_refused_total", help, &[], REFUSED.get());
}
