//! Why a request could not be served, and the status that says so.

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    BadRequest,
    /// The request's length is ambiguous, so its connection cannot be reused.
    BadFraming,
    Forbidden,
    /// The caller's key or login has ended while the request streamed.
    Revoked,
    NoRoute,
    ClientStalled,
    ClientLeft,
    BodyTooLarge,
    TargetTooLong,
    TooManyHeaders,
    UnknownEncoding,
    NotImplemented,
    FilterFailed,
    CannotConnect,
    /// The upstream broke off, or its answer cannot be used.
    BadResponse,
    NoEndpoint,
    BreakerOpen,
    /// The upstream already has `max-requests` in flight.
    UpstreamBusy,
    /// The gateway is short of CPU time.
    Overloaded,
    Unavailable,
    TimedOut,
}

impl Kind {
    pub fn status(self) -> StatusCode {
        match self {
            Self::BadRequest | Self::BadFraming | Self::ClientLeft => StatusCode::BAD_REQUEST,
            Self::Forbidden | Self::Revoked => StatusCode::FORBIDDEN,
            Self::NoRoute => StatusCode::NOT_FOUND,
            Self::ClientStalled => StatusCode::REQUEST_TIMEOUT,
            Self::BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TargetTooLong => StatusCode::URI_TOO_LONG,
            Self::TooManyHeaders => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::UnknownEncoding => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::NotImplemented => StatusCode::NOT_IMPLEMENTED,
            Self::FilterFailed => StatusCode::INTERNAL_SERVER_ERROR,
            Self::CannotConnect | Self::BadResponse => StatusCode::BAD_GATEWAY,
            Self::NoEndpoint
            | Self::BreakerOpen
            | Self::UpstreamBusy
            | Self::Overloaded
            | Self::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Self::TimedOut => StatusCode::GATEWAY_TIMEOUT,
        }
    }

    /// As the log and the property `request.error` spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::BadRequest => "bad-request",
            Self::BadFraming => "bad-framing",
            Self::Forbidden => "forbidden",
            Self::Revoked => "revoked",
            Self::NoRoute => "no-route",
            Self::ClientStalled => "client-stalled",
            Self::ClientLeft => "client-left",
            Self::BodyTooLarge => "body-too-large",
            Self::TargetTooLong => "target-too-long",
            Self::TooManyHeaders => "too-many-headers",
            Self::UnknownEncoding => "unknown-encoding",
            Self::NotImplemented => "not-implemented",
            Self::FilterFailed => "filter-failed",
            Self::CannotConnect => "cannot-connect",
            Self::BadResponse => "bad-response",
            Self::NoEndpoint => "no-endpoint",
            Self::BreakerOpen => "breaker-open",
            Self::UpstreamBusy => "upstream-busy",
            Self::Overloaded => "overloaded",
            Self::Unavailable => "unavailable",
            Self::TimedOut => "timed-out",
        }
    }
}

/// The body of the gateway's own error answer (RFC 9457). It tells the client nothing of the cause.
pub fn problem(status: StatusCode, request_id: &str) -> String {
    let (code, title) = (status.as_u16(), status.canonical_reason().unwrap_or("Error"));
    format!(
        r#"{{"request_id":"{request_id}","status":{code},"title":"{title}","type":"about:blank"}}"#
    )
}
