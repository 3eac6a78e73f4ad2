//! Reads a body into the cache at the upstream's pace.
//!
//! Other requests may be waiting for it, so its own client must not hold it up by reading slowly, or
//! end it by leaving. That client gets each piece as it arrives all the same.

use std::future::poll_fn;
use std::time::Duration;

use bytes::Bytes;

use crate::exchange::Body;
use crate::exchange::memory::{Account, BodyCopy};
use crate::exchange::piped::{self, Piece};

/// A body that takes longer is not kept.
const LONGEST: Duration = Duration::from_secs(60);
/// How far the reading may be ahead of the client. Its bytes are bounded by `max-body`.
const MAX_PIECES: usize = 4096;

/// Calls `done` once, with the body if it comes to a clean end within `max` bytes and has no trailers.
pub(super) fn start(
    body: &mut Body,
    max: u64,
    account: &Account,
    done: impl FnOnce(Option<Bytes>) + Send + 'static,
) {
    let limit = usize::try_from(body.length().unwrap_or(max)).ok().filter(|it| *it as u64 <= max);
    let Some(limit) = limit else { return done(None) };
    if let Some(whole) = body.as_whole() {
        return done(body.trailers().is_none().then(|| Bytes::copy_from_slice(whole)));
    }
    let (pieces, for_client) = piped::channel(MAX_PIECES, body.length());
    let (mut source, account) = (std::mem::replace(body, for_client), account.clone());
    tokio::spawn(async move {
        let mut copy = BodyCopy::new(limit, &account);
        let reading = async {
            while copy.is_kept() {
                // Taken before the read, so that the timeout cannot lose a piece.
                let room = pieces.reserve().await.ok();
                let Some(data) = poll_fn(|cx| source.poll_data(cx)).await.ok()? else { break };
                copy.append(&data);
                room.into_iter()
                    .for_each(|room| room.send(Piece::Data(account.hold(data.to_vec()))));
                if source.as_whole().is_some_and(Bytes::is_empty) {
                    break;
                }
            }
            copy.to_vec().filter(|_| source.trailers().is_none())
        };
        done(tokio::time::timeout(LONGEST, reading).await.ok().flatten().map(Bytes::from));
        drop(copy);
        let _ = pieces.send(Piece::Rest(source)).await;
    });
}
