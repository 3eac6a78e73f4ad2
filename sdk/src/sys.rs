//! The gateway's side of the seam: the generated bindings, and conversions to and from them.

use std::time::{Duration, SystemTime};

use http::StatusCode;

use self::bindings::exports::gatewright::filter::hooks;
pub(crate) use self::bindings::gatewright::filter::http::{
    BodyStream, Exchange, Side, reserve_header,
};
pub(crate) use self::bindings::gatewright::filter::jwt::{
    Claims, require_introspection, require_issuer,
};
pub(crate) use self::bindings::gatewright::filter::outbound::require_upstream;
pub(crate) use self::bindings::gatewright::filter::store;
pub(crate) use self::bindings::gatewright::filter::telemetry::{count, observe};
use self::bindings::gatewright::filter::{jwt, limiter, outbound, telemetry, types};
use crate::log::{Level, Value};
use crate::{Allowance, Bucket, Call, Error, ErrorKind, Filter, Rejection, Reply, Result, Verdict};

#[doc(hidden)]
#[rustfmt::skip]
#[allow(warnings, unsafe_code, reason = "generated code")]
pub mod bindings;

/// A filter as the gateway calls it.
#[doc(hidden)]
pub struct Exported<F>(F);

impl<F: Filter> hooks::Guest for Exported<F> {
    type Filter = Self;
}

impl<F: Filter> hooks::GuestFilter for Exported<F> {
    fn configure(settings: String) -> Result<hooks::Filter, String> {
        match crate::filter::configure(&settings) {
            Ok(filter) => Ok(hooks::Filter::new(Self(filter))),
            Err(error) => Err(error.to_string()),
        }
    }

    fn interests(&self) -> hooks::Interest {
        let mut interests = hooks::Interest::empty();
        interests.set(hooks::Interest::REQUEST, F::REQUEST);
        interests.set(hooks::Interest::RESPONSE, F::RESPONSE);
        interests.set(hooks::Interest::COMPLETE, F::COMPLETE);
        interests
    }

    fn on_request(&self, exchange: &Exchange) -> Result<hooks::Verdict, types::Error> {
        self.0.on_request(&crate::Exchange::new(exchange)).map(lower_verdict).map_err(lower_error)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<hooks::Verdict, types::Error> {
        self.0.on_response(&crate::Exchange::new(exchange)).map(lower_verdict).map_err(lower_error)
    }

    fn on_body(&self, side: Side, body: &BodyStream, state: Vec<u8>) -> Result<(), types::Error> {
        let side = match side {
            Side::Request => crate::Side::Request,
            Side::Response => crate::Side::Response,
        };
        self.0.on_body(&crate::BodyStream::new(body, side, state)).map_err(lower_error)
    }

    fn on_complete(&self, exchange: &Exchange) {
        crate::filter::complete(&self.0, &crate::Exchange::new(exchange));
    }
}

fn lower_verdict(verdict: Verdict) -> hooks::Verdict {
    match verdict {
        Verdict::Proceed => hooks::Verdict::Proceed,
        Verdict::Reply(Reply { status, headers, body }) => {
            hooks::Verdict::Reply(types::Reply { status: status.as_u16(), headers, body })
        }
    }
}

fn lower_error(error: Error) -> types::Error {
    let text = error.to_string();
    match error.kind() {
        ErrorKind::Invalid => types::Error::Invalid(text),
        ErrorKind::Denied => types::Error::Denied(text),
        ErrorKind::TooLarge => types::Error::TooLarge(text),
        ErrorKind::Unavailable => types::Error::Unavailable(text),
        ErrorKind::TimedOut => types::Error::TimedOut(text),
        ErrorKind::Other => types::Error::Other(text),
    }
}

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

pub(crate) fn send(upstream: &str, call: Call) -> Result<Reply> {
    let headers: Vec<_> =
        call.headers.iter().map(|(name, value)| (name.as_str(), value.as_slice())).collect();
    let timeout_ms = call.timeout.map(crate::store::millis);
    let call = outbound::Call {
        method: call.method.as_str(),
        path_and_query: &call.target,
        headers: &headers,
        body: &call.body,
        timeout_ms: timeout_ms.map(|millis| u32::try_from(millis).unwrap_or(u32::MAX)),
    };
    let types::Reply { status, headers, body } = lift(outbound::send(upstream, call))?;
    Ok(Reply { status: StatusCode::from_u16(status)?, headers, body })
}

pub(crate) fn take(key: &str, bucket: Bucket, cost: u64) -> Result<Allowance> {
    let bucket = limiter::Bucket { per_second: bucket.per_second, capacity: bucket.capacity };
    let outcome = lift(limiter::take(key, bucket, cost))?;
    Ok(Allowance {
        allowed: outcome.allowed,
        remaining: outcome.remaining,
        retry_after: Duration::from_millis(outcome.retry_after_ms),
    })
}

pub(crate) fn verify(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    jwt::verify(issuer, token).map_err(lift_rejection)
}

pub(crate) fn introspect(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    jwt::introspect(issuer, token).map_err(lift_rejection)
}

fn lift_rejection(rejection: jwt::Rejection) -> Rejection {
    match rejection {
        jwt::Rejection::Token(reason) => Rejection::Token(reason),
        jwt::Rejection::Host(error) => Rejection::Host(lift_error(error)),
    }
}

pub(crate) fn log(level: Level, message: &str, fields: &[(&str, &str)]) {
    telemetry::log(lower_level(level), message, fields);
}

pub(crate) fn log_values(level: Level, message: &str, fields: &[(&str, Value)]) {
    let fields: Vec<_> = fields.iter().map(|&(name, value)| (name, lower_value(value))).collect();
    telemetry::log_values(lower_level(level), message, &fields);
}

fn lower_level(level: Level) -> telemetry::Level {
    match level {
        Level::Debug => telemetry::Level::Debug,
        Level::Info => telemetry::Level::Info,
        Level::Warn => telemetry::Level::Warn,
        Level::Error => telemetry::Level::Error,
    }
}

fn lower_value(value: Value) -> telemetry::Value {
    match value {
        Value::Text(text) => telemetry::Value::Text(text),
        Value::Integer(integer) => telemetry::Value::Integer(integer),
        Value::Number(number) => telemetry::Value::Number(number),
        Value::Boolean(boolean) => telemetry::Value::Boolean(boolean),
        Value::Property(name) => telemetry::Value::Property(name),
        Value::Attribute(name) => telemetry::Value::Attribute(name),
    }
}
