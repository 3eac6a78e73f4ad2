//! The calls to a real gateway: the generated bindings, and conversions to and from them.

mod briefing;
mod claims;
mod exchange;
mod exported;
mod line;
mod prefetch_list;
pub(crate) mod store;

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use http::StatusCode;

pub(crate) use self::bindings::gatewright::filter::http::{BodyStream, Side, reserve_header};
pub(crate) use self::bindings::gatewright::filter::jwt::{require_introspection, require_issuer};
pub(crate) use self::bindings::gatewright::filter::outbound::require_upstream;
pub(crate) use self::bindings::gatewright::filter::telemetry::{count, observe};
pub(crate) use self::bindings::gatewright::filter::timer::every as start_timer;
use self::bindings::gatewright::filter::{briefing as briefed, limiter, outbound, types};
pub(crate) use self::claims::{Claims, caller_claims, introspect, verify};
pub(crate) use self::exchange::Exchange;
pub use self::exported::Exported;
pub(crate) use self::line::{PreparedLine, is_enabled, log, log_values};
use crate::message::Fields;
use crate::{Allowance, ApiKey, Bucket, Call, Error, ErrorKind, Reply, Result};

#[doc(hidden)]
#[rustfmt::skip]
#[allow(warnings, unsafe_code, reason = "generated code")]
pub mod bindings;

fn lift_error(error: types::Error) -> Error {
    match error {
        types::Error::Invalid(text) => Error::new(ErrorKind::Invalid, text),
        types::Error::Denied(text) => Error::new(ErrorKind::Denied, text),
        types::Error::TooLarge(text) => Error::new(ErrorKind::TooLarge, text),
        types::Error::Unavailable(text) => Error::new(ErrorKind::Unavailable, text),
        types::Error::TimedOut(text) => Error::new(ErrorKind::TimedOut, text),
        types::Error::Other(text) => Error::new(ErrorKind::Other, text),
    }
}

/// Keeps the kind of the gateway's error, which a bare `?` would lose.
pub(crate) fn lift<T>(result: Result<T, types::Error>) -> Result<T> {
    result.map_err(lift_error)
}

pub(crate) fn side(side: crate::Side) -> Side {
    match side {
        crate::Side::Request => Side::Request,
        crate::Side::Response => Side::Response,
    }
}

pub(crate) fn now() -> SystemTime {
    SystemTime::now()
}

pub(crate) fn file_path(name: &str) -> PathBuf {
    Path::new("/files").join(name)
}

pub(crate) fn set_stream_trailers(
    body: &BodyStream,
    trailers: &Fields,
) -> Result<(), types::Error> {
    body.set_trailers(&Vec::from_iter(trailers))
}

fn lower_call<'a>(call: &'a Call, headers: &'a [&'a (String, Vec<u8>)]) -> outbound::Call<'a> {
    let timeout_ms = call.timeout.map(crate::store::millis);
    outbound::Call {
        method: call.method.as_str(),
        path_and_query: &call.target,
        headers,
        body: &call.body,
        timeout_ms: timeout_ms.map(|millis| u32::try_from(millis).unwrap_or(u32::MAX)),
    }
}

fn lift_reply(answer: Result<types::Reply, types::Error>) -> Result<Reply> {
    let types::Reply { status, headers, body } = lift(answer)?;
    Ok(Reply { headers, body, ..Reply::new(StatusCode::from_u16(status)?) })
}

pub(crate) fn send(upstream: &str, call: Call) -> Result<Reply> {
    briefing::apply_edits();
    lift_reply(outbound::send(upstream, lower_call(&call, &Vec::from_iter(&call.headers))))
}

pub(crate) fn send_all(calls: Vec<(&str, Call)>) -> Result<Vec<Result<Reply>>> {
    let headers = Vec::from_iter(calls.iter().map(|(_, call)| Vec::from_iter(&call.headers)));
    let lowered =
        calls.iter().zip(&headers).map(|((name, call), it)| (*name, lower_call(call, it)));
    briefing::apply_edits();
    Ok(lift(outbound::send_all(&Vec::from_iter(lowered)))?.into_iter().map(lift_reply).collect())
}

pub(crate) fn charge(key: &str, Bucket { per_second, capacity }: Bucket, cost: u64) -> Result<()> {
    briefing::apply_edits();
    lift(limiter::charge(key, limiter::Bucket { per_second, capacity }, cost))
}

pub(crate) fn lease(key: &str, most: u32) -> Result<bool> {
    briefing::apply_edits();
    lift(limiter::lease(key, most))
}

pub(crate) fn take(key: &str, bucket: Bucket, cost: u64) -> Result<Allowance> {
    let bucket = limiter::Bucket { per_second: bucket.per_second, capacity: bucket.capacity };
    briefing::apply_edits();
    let outcome = lift(limiter::take(key, bucket, cost))?;
    Ok(Allowance {
        allowed: outcome.allowed,
        remaining: outcome.remaining,
        retry_after: Duration::from_millis(outcome.retry_after_ms),
    })
}

pub(crate) fn find_api_key(key: &str) -> Result<Option<ApiKey>> {
    let found = lift(briefing::with_edits(|edits| briefed::find_api_key(edits, key.as_bytes())))?;
    Ok(found.map(|briefed::ApiKey { name, status_unless_active, services, rate, burst }| {
        let status = status_unless_active.map_or(ApiKey::ACTIVE.into(), Into::into);
        ApiKey { name, status, services, rate, burst }
    }))
}
