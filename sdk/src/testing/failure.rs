//! Why a request fails on the fake host.

use std::time::Duration;

use gatewright_rules::failure::Kind;

use crate::{Error, ErrorKind, Side};

#[derive(Clone, Debug)]
pub(super) struct Failure {
    /// Picks the client's status, and the property `request.error`.
    pub(super) kind: Kind,
    pub(super) error: Error,
}

impl Failure {
    /// For an error that a hook returned while it worked on this side.
    pub(super) fn returned(error: Error, side: Side) -> Self {
        let kind = match (error.kind(), side) {
            (ErrorKind::TooLarge, Side::Request) => Kind::BodyTooLarge,
            (ErrorKind::TooLarge, Side::Response) => Kind::BadResponse,
            (ErrorKind::Unavailable, _) => Kind::Unavailable,
            (ErrorKind::TimedOut, _) => Kind::TimedOut,
            (ErrorKind::Invalid | ErrorKind::Denied | ErrorKind::Other, _) => Kind::FilterFailed,
        };
        Self { kind, error }
    }

    /// For a message that cannot be used, which is the fault of the client or of the upstream.
    pub(super) fn of_sender(kind: Kind, cause: &str) -> Self {
        let seen_as =
            if kind == Kind::BadResponse { ErrorKind::Unavailable } else { ErrorKind::Invalid };
        Self { kind, error: Error::new(seen_as, cause) }
    }

    pub(super) fn out_of_time(limit: Duration) -> Self {
        let cause = format!("it took longer than {limit:?} (limits.time)");
        Self { kind: Kind::TimedOut, error: Error::new(ErrorKind::TimedOut, cause) }
    }
}
