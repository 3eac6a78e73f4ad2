use std::fmt::{self, Display, Write};

/// What hooks and calls to the gateway return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why something failed. `?` makes one from any ordinary error, or from a string.
///
/// Returned from a hook, it fails that request: the client gets a status chosen by the
/// [kind](ErrorKind), and the text goes to the log only. Keep secrets out of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The class of an [`Error`]. It picks the client's status, which is 500 unless stated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is malformed, or the call is not possible in this hook.
    Invalid,
    /// gateway.toml does not grant this to the plugin.
    Denied,
    /// A size limit or quota was reached: 413, or 502 for a response.
    TooLarge,
    /// The service behind the call could not be reached: 503.
    Unavailable,
    /// No answer came in time, and the call may have taken effect: 504.
    TimedOut,
    /// Anything else.
    Other,
}

impl Error {
    /// An error of the given kind.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// Refuses a setting, for `configure`. The gateway shows `message` at the line and column of
    /// `path`, which is spelled like `rate` or `keys[1].name`.
    pub fn setting(path: impl Display, message: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, format!("{path}: {message}"))
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

// This is why `Error` cannot implement `std::error::Error` itself.
impl<E: Into<Box<dyn std::error::Error>>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::new(ErrorKind::Other, with_causes(&*error.into()))
    }
}

fn with_causes(error: &dyn std::error::Error) -> String {
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let _ = write!(message, ": {cause}");
    }
    message
}

/// Says what was being done when a `Result` failed or an `Option` was empty.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// let error = "many".parse::<u32>().context("the tenant's quota").unwrap_err();
/// assert_eq!(error.to_string(), "the tenant's quota: invalid digit found in string");
/// ```
pub trait Context<T> {
    /// Puts `context` and a colon before the error's text, and keeps its kind. In `configure`,
    /// a setting's path as the context places the error at that setting.
    fn context(self, context: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context(self, context: impl Display) -> Result<T> {
        self.map_err(|error| {
            let Error { kind, message } = error.into();
            Error::new(kind, format!("{context}: {message}"))
        })
    }
}

impl<T> Context<T> for Option<T> {
    fn context(self, context: impl Display) -> Result<T> {
        self.ok_or_else(|| Error::new(ErrorKind::Other, context.to_string()))
    }
}
