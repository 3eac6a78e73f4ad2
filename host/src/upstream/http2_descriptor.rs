//! Who is charged for the descriptor of an HTTP/2 connection to an upstream.
//!
//! Closing the connection ends all its streams. So it is charged to the address that opened it, and
//! can be revoked, only until it carries a request of another address. Then it is nobody's.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;

use crate::runtime::descriptors::Descriptor;

/// Shared by the connection's streams and the task that drives it.
pub(super) struct SharedDescriptor {
    /// None once the connection is closing.
    descriptor: Mutex<Option<Descriptor>>,
    opened_by: IpAddr,
    is_shared: AtomicBool,
    was_revoked: AtomicBool,
}

impl SharedDescriptor {
    pub(super) fn new(descriptor: Descriptor, opened_by: IpAddr) -> Self {
        let descriptor = Mutex::new(Some(descriptor));
        Self { descriptor, opened_by, is_shared: false.into(), was_revoked: false.into() }
    }

    /// Notes a request of `client`. Returns false if the connection is about to be closed.
    pub(super) fn admit(&self, client: IpAddr) -> bool {
        if client == self.opened_by || self.is_shared.load(Relaxed) {
            return true;
        }
        let is_shared = self.descriptor.lock().as_mut().is_some_and(Descriptor::discharge);
        self.is_shared.store(is_shared, Relaxed);
        is_shared
    }

    pub(super) fn poll_revoked(&self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_shared.load(Relaxed) {
            return Poll::Pending;
        }
        ready!(self.descriptor.lock().as_ref().map_or(Poll::Pending, |it| it.poll_revoked(cx)));
        self.was_revoked.store(true, Relaxed);
        Poll::Ready(())
    }

    pub(super) fn was_revoked(&self) -> bool {
        self.was_revoked.load(Relaxed)
    }

    pub(super) fn release(&self) {
        *self.descriptor.lock() = None;
    }
}
