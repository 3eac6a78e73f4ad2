//! A connection's read buffer.
//!
//! While a body streams, each buffer is charged to the request until the last slice of it has been
//! sent. Buffers grow for a fast transfer, unless memory is short.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use tokio::io::AsyncRead;
use tokio_util::io::poll_read_buf;

use crate::exchange::memory::{self, Account, Charge, SMALL_READ_BYTES};

const FIRST_BYTES: usize = 8 << 10;
/// The most that one read takes, and so the most that a head or a block of trailers may have.
pub(super) const MAX_BYTES: usize = 256 << 10;

pub(super) struct Inbox {
    /// Headers and frames are slices of it.
    pub(super) unread: Bytes,
    room: BytesMut,
    /// Grows whenever a read fills the buffer.
    read_size: usize,
    /// The size of the allocation that `room` is part of.
    allocated: usize,
    /// Set while a body streams.
    account: Option<Account>,
    charge: Option<Arc<Charge>>,
}

impl Inbox {
    /// Reads more into `unread`, and returns false at the end of the input. Leftover bytes must be
    /// an incomplete line. In that case it reads on until a line ends, since each return costs a
    /// copy and another parse.
    pub(super) fn poll_fill(
        &mut self,
        transport: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<bool>> {
        if self.read_size > SMALL_READ_BYTES && memory::is_short() {
            self.read_size = SMALL_READ_BYTES;
            if self.allocated > 2 * SMALL_READ_BYTES {
                self.allocate(SMALL_READ_BYTES);
            }
        }
        if !self.unread.is_empty() {
            if self.room.capacity() - self.room.len() < self.unread.len() {
                self.allocate(self.unread.len() + self.read_size);
            }
            self.room.extend_from_slice(&self.unread);
        }
        // Even an empty slice keeps its buffer from being used again.
        self.unread = Bytes::new();
        if self.room.is_empty() {
            // Reuse the buffer from its start, which is likely still in the CPU cache.
            let _ = self.room.try_reclaim(self.room.capacity() + 1);
        }
        loop {
            let held = self.room.len();
            if self.room.capacity() - held < self.read_size / 2
                && !self.room.try_reclaim(self.read_size)
            {
                self.allocate(self.read_size);
            }
            let count = ready!(poll_read_buf(Pin::new(&mut *transport), cx, &mut self.room))?;
            if self.room.len() == self.room.capacity() {
                self.read_size = (self.read_size * 4).min(MAX_BYTES);
            }
            let ends_line = || memchr::memchr(b'\n', &self.room[held..]).is_some();
            if held == 0 || count == 0 || self.room.len() > MAX_BYTES || ends_line() {
                let read = self.room.split().freeze();
                self.unread = match &self.charge {
                    Some(charge) => memory::with_guard(read, charge.clone()),
                    None => read,
                };
                return Poll::Ready(Ok(count > 0));
            }
        }
    }

    /// Moves to a new buffer with this much room to spare.
    fn allocate(&mut self, spare: usize) {
        self.allocated = self.room.len() + spare;
        let old = std::mem::replace(&mut self.room, BytesMut::with_capacity(self.allocated));
        self.room.extend_from_slice(&old);
        self.charge = None;
        self.charge = self.account.as_ref().map(|it| Arc::new(it.charge(self.allocated)));
    }

    pub(super) fn charge_to(&mut self, account: &Account) {
        self.account = Some(account.clone());
    }

    /// Frees a grown or charged buffer before the connection goes idle.
    pub(super) fn shrink(&mut self) {
        self.account = None;
        if self.read_size > FIRST_BYTES || self.charge.is_some() {
            *self = Self::default();
        }
    }
}

impl Default for Inbox {
    fn default() -> Self {
        let (unread, room) = (Bytes::new(), BytesMut::new());
        Self { unread, room, read_size: FIRST_BYTES, allocated: 0, account: None, charge: None }
    }
}
