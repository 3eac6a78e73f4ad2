//! Why a request could not be served: its kind, and its cause for the log.

use std::borrow::Cow;
use std::fmt;

pub(crate) use gatewright_rules::failure::Kind;

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) kind: Kind,
    /// For the log, never for the client.
    pub(crate) cause: Cow<'static, str>,
    /// Whether the failure has been logged already, so that it is not logged twice.
    pub(crate) logged: bool,
}

impl Failure {
    pub(crate) fn new(kind: Kind, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, cause: cause.into(), logged: false }
    }

    /// Describes an error together with the errors that led to it.
    pub(crate) fn caused_by(kind: Kind, error: &(dyn std::error::Error + 'static)) -> Self {
        let chain = std::iter::successors(Some(error), |error| error.source());
        Self::new(kind, chain.map(ToString::to_string).collect::<Vec<_>>().join(": "))
    }

    pub(crate) fn logged(self) -> Self {
        Self { logged: true, ..self }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.cause)
    }
}

impl std::error::Error for Failure {}
