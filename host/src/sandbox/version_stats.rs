//! What one version of a plugin has done to real requests. The metrics go on counting across versions.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::exchange::{Facts, RequestId};
use crate::telemetry::metrics::{Cause, Counter, FilterStats, ShardCounter, Sharded};

/// A request's hooks fail soon after each other, if at all.
const REMEMBERED_FAILURES: usize = 64;

#[derive(Default)]
pub(crate) struct VersionStats {
    /// Its `calls` are requests, once for each entry that runs the plugin.
    pub(super) counts: FilterStats,
    pub(super) hook_calls: Sharded<ShardCounter>,
    pub(super) failed_requests: Counter,
    /// Each with the place of its entry.
    latest_failed: Mutex<VecDeque<(RequestId, usize)>>,
}

impl VersionStats {
    pub(super) fn count_failure(&self, cause: Cause, facts: &Facts) {
        self.counts.count_failure(cause);
        // A timer has no entry, and no request.
        let Some(position) = &facts.position else { return };
        let (mut latest, request) = (self.latest_failed.lock(), (facts.id, position.index));
        if !latest.contains(&request) {
            latest.truncate(REMEMBERED_FAILURES - 1);
            latest.push_front(request);
            self.failed_requests.add(1);
        }
    }
}
