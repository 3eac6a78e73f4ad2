//! The credentials that a request was accepted with, kept so that revoking one can end a long
//! stream.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::BoxFuture;

use super::RouteFacts;

/// Credentials past this limit are checked on arrival, but not rechecked while the request streams.
const MAX_COUNT: usize = 64;

/// An API key, a token or a login that was good when the request arrived.
pub(crate) trait Credential: Any + Send + Sync {
    /// Whether the credential is still valid for `route`. Expiry is checked separately, through
    /// `expiry`.
    fn validity<'a>(&'a self, route: &'a Arc<RouteFacts>) -> BoxFuture<'a, Validity>;

    /// When a token expires.
    fn expiry(&self) -> Option<SystemTime> {
        None
    }

    /// A token's verified claims, as JSON.
    fn claims(&self) -> Option<&str> {
        None
    }
}

pub(crate) enum Validity {
    Valid,
    /// With the cause, for the log.
    Revoked(&'static str),
    /// The store or issuer that could tell is unreachable.
    Unknown,
}

/// A filter's limit on how long the request may stream.
pub(crate) struct TimeLimit {
    pub(crate) since: Instant,
    pub(crate) length: Duration,
}

impl Credential for TimeLimit {
    fn validity<'a>(&'a self, _: &'a Arc<RouteFacts>) -> BoxFuture<'a, Validity> {
        Box::pin(std::future::ready(match self.since.elapsed() < self.length {
            true => Validity::Valid,
            false => Validity::Revoked("the time that a filter gave the stream is over"),
        }))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Credentials(Vec<Arc<dyn Credential>>);

impl Credentials {
    pub(crate) fn add(&mut self, credential: Arc<dyn Credential>) {
        if !self.is_full() {
            self.0.push(credential);
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.0.len() >= MAX_COUNT
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Arc<dyn Credential>> {
        self.0.iter()
    }
}
