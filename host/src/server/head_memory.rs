//! Bounds the memory of connections that keep the gateway waiting for a handshake or a head.
//!
//! Each may hold many times what a silent connection does, for as long as `timeouts.headers`. So
//! while one waits it is charged an estimate of its buffers, and past the total the client that
//! holds most loses connections. A head that arrives in one piece is never charged.

use std::sync::LazyLock;
use std::task::{Context, Poll};

use super::counts;
use super::permits::Permits;
use crate::exchange::Client;
use crate::runtime::fair_share::{FairLimit, Permit};

const TOTAL_BYTES: usize = 192 << 20;
/// The state and the first buffers of TLS or HTTP.
const BASE_BYTES: usize = 24 << 10;
/// Past this much input a connection has been refused, or is not buffering it.
const MAX_READ_BYTES: usize = 1 << 20;

static MEMORY: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(TOTAL_BYTES));

/// One connection's share, with its size.
#[derive(Default)]
pub(super) struct HeadMemory(Option<(Permit, usize)>);

pub(super) fn note_exceeded(client: &Client) {
    let mib = TOTAL_BYTES >> 20;
    counts::note_displaced(client, || format!("unfinished handshakes and heads hold {mib} MiB"));
}

impl HeadMemory {
    /// Charges for a connection that has read `bytes` so far. Ready if it must be closed.
    pub(super) fn poll_exceeded(
        &mut self,
        bytes: usize,
        permits: &Permits,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let (permit, charged) = self.0.get_or_insert_with(|| {
            let permit = MEMORY.empty_permit(permits.owner);
            permit.set_revocable(!permits.is_proxy);
            (permit, 0)
        });
        // Buffers grow by doubling.
        let needed = BASE_BYTES + 2 * bytes.min(MAX_READ_BYTES);
        if needed > *charged && !permit.grow(needed - std::mem::replace(charged, needed)) {
            return Poll::Ready(());
        }
        permit.poll_revoked(cx)
    }

    pub(super) fn release(&mut self) {
        self.0 = None;
    }
}
