//! A gRPC call's status, as the HTTP status that it counts as.
//!
//! gRPC answers 200 whatever happens, and puts its status into the trailers, or into the head if
//! the answer has no message.

use gatewright_rules::framing::grpc_status;
use http::StatusCode;

use super::{Response, headers};

/// The mapping of `google.rpc.Code`.
pub(crate) fn http_status(code: u8) -> StatusCode {
    let status = match code {
        0 => 200,
        1 => 499,
        3 | 9 | 11 => 400,
        4 => 504,
        5 => 404,
        6 | 10 => 409,
        7 => 403,
        8 => 429,
        12 => 501,
        14 => 503,
        16 => 401,
        _ => 500,
    };
    StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

impl Response {
    /// The status by which retries, breakers, fallbacks and metrics judge it, as far as its head says.
    #[inline]
    pub(crate) fn counted_status(&self) -> StatusCode {
        if self.status != StatusCode::OK || self.body.length().is_some_and(|length| length > 0) {
            return self.status;
        }
        grpc_status(&self.headers).map_or(self.status, http_status)
    }

    /// Whether it is a gRPC answer whose status is yet to come.
    pub(crate) fn awaits_grpc_status(&self) -> bool {
        self.status == StatusCode::OK
            && self.body.as_whole().is_none()
            && headers::is_grpc(&self.headers)
            && grpc_status(&self.headers).is_none()
    }
}
