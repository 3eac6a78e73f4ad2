//! Sends a large file a piece at a time.
//!
//! A task of its own holds the file. Nobody polls a stalled body, and the task can still give the
//! descriptor up when a lighter client needs it.

use std::fs::File;
use std::future::poll_fn;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::disk;
use crate::exchange::memory::{self, Account, SMALL_READ_BYTES};
use crate::exchange::piped::{self, Piece};
use crate::exchange::{Body, Exchange, Failure, Kind};
use crate::runtime::descriptors::Descriptor;

const READ_BYTES: usize = 128 << 10;

pub(super) async fn start(
    file: File,
    range: Range<u64>,
    exchange: &Exchange,
) -> Result<Body, Failure> {
    let account = exchange.account().clone();
    let refusal = || Failure::new(Kind::Unavailable, "no file descriptor is free");
    let descriptor = Descriptor::acquire(account.owner()).await.ok_or_else(refusal)?;
    let (pieces, body) = piped::channel(1, Some(range.end - range.start));
    tokio::spawn(async move {
        let failure = tokio::select! {
            sent = send(file, range, &pieces, account) => sent.err(),
            () = poll_fn(|cx| descriptor.poll_revoked(cx)) => Some(refusal()),
        };
        drop(descriptor);
        if let Some(failure) = failure {
            let _ = pieces.send(Piece::Rest(Body::broken(failure))).await;
        }
    });
    Ok(body)
}

async fn send(
    file: File,
    mut range: Range<u64>,
    pieces: &mpsc::Sender<Piece>,
    account: Account,
) -> Result<(), Failure> {
    let file = Arc::new(file);
    while !range.is_empty() {
        // Waits for room first, so that a slow client holds one piece at most.
        let Ok(room) = pieces.reserve().await else { break };
        let most = if memory::is_short() { SMALL_READ_BYTES } else { READ_BYTES };
        let (file, offset, length) =
            (file.clone(), range.start, (range.end - range.start).min(most as u64));
        let read = move || {
            let mut data = vec![0; length as usize];
            file.read_exact_at(&mut data, offset).map(|()| data)
        };
        let data = disk::run(account.owner(), read).await?.map_err(|cause| {
            Failure::new(Kind::Unavailable, format!("cannot read the rest of the file: {cause}"))
        })?;
        room.send(Piece::Data(account.hold(data)));
        range.start += length;
    }
    Ok(())
}
