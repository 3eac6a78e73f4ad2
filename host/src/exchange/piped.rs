//! A body that another task supplies.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::sync::mpsc;

use super::{Body, Failure, Kind};

pub(crate) enum Piece {
    Data(Bytes),
    /// The last piece: whatever else the body has, which may be nothing, or a failure.
    Rest(Body),
}

struct Piped {
    pieces: mpsc::Receiver<Piece>,
    rest: Option<Body>,
    /// None if the length is not known.
    bytes_left: Option<u64>,
}

/// The body ends after `length` bytes, or with its `Rest`. It fails if the sender is dropped before.
pub(crate) fn channel(pieces: usize, length: Option<u64>) -> (mpsc::Sender<Piece>, Body) {
    let (sender, pieces) = mpsc::channel(pieces);
    (sender, Body::stream(Piped { pieces, rest: None, bytes_left: length }))
}

impl http_body::Body for Piped {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        loop {
            if let Some(rest) = &mut self.rest {
                return Pin::new(rest).poll_frame(cx);
            }
            self.rest = Some(match ready!(self.pieces.poll_recv(cx)) {
                Some(Piece::Data(data)) => {
                    self.bytes_left =
                        self.bytes_left.map(|left| left.saturating_sub(data.len() as u64));
                    return Poll::Ready(Some(Ok(Frame::data(data))));
                }
                Some(Piece::Rest(rest)) => rest,
                None => {
                    Body::broken(Failure::new(Kind::Unavailable, "the body's source has ended"))
                }
            });
        }
    }

    fn is_end_stream(&self) -> bool {
        self.rest.as_ref().map_or(self.bytes_left == Some(0), Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        let of_pieces = || self.bytes_left.map_or_else(SizeHint::new, SizeHint::with_exact);
        self.rest.as_ref().map_or_else(of_pieces, Body::size_hint)
    }
}
