//! Charges the read buffer of an HTTP/1.1 connection, and keeps it small while memory is short.
//!
//! hyper doubles its buffer whenever a read fills it, and keeps it for as long as the connection is
//! open. It does not tell the size, but offers all the spare room to each read.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

use super::watched::Stream;
use crate::exchange::memory::{self, Account, Charge, SMALL_READ_BYTES};

pub(super) struct ReadBuffer {
    charge: Charge,
    /// What the last read left. More than that means a new or an emptied buffer.
    room_left: usize,
}

impl ReadBuffer {
    pub(super) fn new(account: &Account) -> Self {
        Self { charge: account.empty_charge(), room_left: 0 }
    }

    pub(super) fn poll_read(
        &mut self,
        stream: &mut Stream,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        if room > std::mem::replace(&mut self.room_left, room) {
            // A small buffer is part of what any connection costs.
            self.charge.set(if room > SMALL_READ_BYTES { room } else { 0 });
        }
        if room >= SMALL_READ_BYTES && memory::is_short() {
            // One byte less, so that the read does not fill a small buffer.
            let mut part = ReadBuf::new(buffer.initialize_unfilled_to(SMALL_READ_BYTES - 1));
            ready!(Pin::new(stream).poll_read(cx, &mut part))?;
            let count = part.filled().len();
            buffer.advance(count);
        } else {
            ready!(Pin::new(stream).poll_read(cx, buffer))?;
        }
        self.room_left = buffer.remaining();
        Poll::Ready(Ok(()))
    }
}
