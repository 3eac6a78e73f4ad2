//! The fake host's side of the seam: the calls that a filter makes without an exchange in hand.
//!
//! The gateway stops a hook that has waited past `limits.time`, wherever it is. Here the call that
//! waited too long unwinds the hook, without a panic's message, and `enter` catches that.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use gatewright_rules::{limits, message, path};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use serde::Deserialize;
use serde_json::Value;

pub(crate) use super::body::BodyStream;
use super::caller::VerifiedToken;
pub(crate) use super::exchange::Exchange;
use super::failure::Failure;
use super::host::World;
pub(crate) use super::prepared::PreparedLine;
use super::state::{API_KEYS, place_of_api_key};
use super::{Host, invalid, refused, wire};
use crate::log::{self, Level};
use crate::message::Fields;
use crate::{Allowance, ApiKey, Bucket, Call, Error, ErrorKind, Rejection, Reply, Result};

pub(crate) type Side = crate::Side;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hook {
    Configure,
    Request,
    Attempt,
    Response,
    Body,
    Message,
    Complete,
    /// `on_timer` and `on_shutdown`.
    Background,
}

impl Hook {
    fn is_configure(self) -> bool {
        match self {
            Self::Configure => true,
            Self::Request
            | Self::Attempt
            | Self::Response
            | Self::Body
            | Self::Message
            | Self::Complete
            | Self::Background => false,
        }
    }

    /// Whether the hook is given the request's exchange.
    pub(super) fn has_exchange(self) -> bool {
        match self {
            Self::Request | Self::Attempt | Self::Response | Self::Message | Self::Complete => true,
            Self::Configure | Self::Body | Self::Background => false,
        }
    }
}

/// The hook call that this thread is in.
#[derive(Clone)]
struct Running {
    host: Host,
    hook: Hook,
    number: u64,
    exchange: Option<Rc<Exchange>>,
    /// How long it has waited, by the host's clock.
    waited: Rc<Cell<Duration>>,
}

/// What a hook unwinds with when it has passed this time limit.
struct OutOfTime(Duration);

thread_local! {
    static RUNNING: RefCell<Option<Running>> = const { RefCell::new(None) };
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

/// Runs `call` as one hook call on `host`. Fails if it is stopped at its time limit.
pub(super) fn enter<T>(
    host: &Host,
    hook: Hook,
    exchange: Option<Rc<Exchange>>,
    call: impl FnOnce() -> T,
) -> Result<T, Failure> {
    struct Restore(Option<Running>);

    impl Drop for Restore {
        fn drop(&mut self) {
            RUNNING.set(self.0.take());
        }
    }

    CALLS.set(CALLS.get() + 1);
    host.world.borrow_mut().telemetry.begin_call();
    let running =
        Running { host: host.clone(), hook, number: CALLS.get(), exchange, waited: Rc::default() };
    let _restore = Restore(RUNNING.replace(Some(running)));
    catch_unwind(AssertUnwindSafe(call)).map_err(|payload| match payload.downcast::<OutOfTime>() {
        Ok(stopped) => Failure::out_of_time(stopped.0),
        Err(panic) => resume_unwind(panic),
    })
}

/// Counts a wait against the running hook's time limit.
fn wait(time: Duration) -> Result<()> {
    let Running { host, waited, .. } = running()?;
    waited.update(|waited| waited.saturating_add(time));
    let limit = host.world.borrow().time_limit;
    // A destructor may make a call while the hook unwinds.
    if waited.get() > limit && !std::thread::panicking() {
        resume_unwind(Box::new(OutOfTime(limit)));
    }
    Ok(())
}

/// Gives the running hook its whole time limit again.
pub(super) fn renew_time() {
    running().into_iter().for_each(|running| running.waited.set(Duration::ZERO));
}

fn running() -> Result<Running> {
    RUNNING.with_borrow(Clone::clone).ok_or_else(|| {
        invalid("there is no gateway outside a hook; run the filter on a `testing::Host`")
    })
}

fn with_world<T>(call: impl FnOnce(&mut World) -> Result<T>) -> Result<T> {
    call(&mut running()?.host.world.borrow_mut())
}

/// For the calls that `configure` may not make.
fn serving<T>(call: impl FnOnce(&mut World) -> Result<T>) -> Result<T> {
    if running()?.hook.is_configure() {
        return Err(invalid("`configure` may only reserve headers, require names and log"));
    }
    with_world(call)
}

pub(crate) fn lift<T>(result: Result<T>) -> Result<T> {
    result
}

pub(crate) fn side(side: Side) -> Side {
    side
}

pub(crate) fn now() -> SystemTime {
    running().map_or_else(|_| SystemTime::now(), |running| running.host.now())
}

pub(crate) fn reserve_header(name: &str) -> Result<()> {
    let hook = running()?.hook;
    with_world(|world| {
        if !hook.is_configure() {
            return Err(invalid("headers can be reserved in `configure` only"));
        }
        world.require_identity("reserve_header")?;
        world.reserved.add(message::header_name(name).map_err(refused)?).map_err(invalid)
    })
}

pub(crate) fn require_upstream(name: &str) -> Result<()> {
    with_world(|world| world.upstream(name).map(drop))
}

pub(crate) fn send(upstream: &str, call: Call) -> Result<Reply> {
    send_all(vec![(upstream, call)])?.remove(0)
}

/// Each call starts at the same time, and the clock ends where the slowest has left it.
pub(crate) fn send_all(mut calls: Vec<(&str, Call)>) -> Result<Vec<Result<Reply>>> {
    let (started, limit) = serving(|world| {
        limits::check_parallel_calls(calls.len()).map_err(refused)?;
        calls.iter_mut().try_for_each(|(upstream, call)| check_call(upstream, call, world))?;
        let bytes = calls.iter().map(|(_, call)| call.body.len()).sum();
        message::check_body_size(bytes, world.body_limit).map_err(refused)?;
        Ok((world.clock, world.body_limit))
    })?;
    let (host, mut answers) = (running()?.host, Vec::new());
    let (mut slowest, mut waited, mut total) = (Duration::ZERO, Duration::ZERO, 0);
    for (upstream, call) in calls {
        let answered = host.call_upstream(upstream, &call);
        let latency = std::mem::replace(&mut host.world.borrow_mut().clock, started) - started;
        let timeout = call.timeout.unwrap_or(Duration::MAX);
        (slowest, waited) = (slowest.max(latency), waited.max(latency.min(timeout)));
        answers.push(receive(&call, answered, (latency, timeout), limit).and_then(|reply| {
            message::check_body_size(total + reply.body.len(), limit).map_err(refused)?;
            total += reply.body.len();
            Ok(reply)
        }));
    }
    host.advance(slowest);
    wait(waited).map(|()| answers)
}

fn receive(
    call: &Call,
    answered: Result<Reply>,
    (latency, timeout): (Duration, Duration),
    limit: usize,
) -> Result<Reply> {
    if latency > timeout {
        return Err(Error::new(ErrorKind::TimedOut, "the upstream did not answer in time"));
    }
    let reply = answered?;
    let status = reply.status;
    let mut parts = wire::from_upstream(&call.method, reply, None);
    let body = parts.read(Side::Response, limit)?.map_err(|failure| failure.error)?;
    if parts.body.bytes() > 0 && parts.headers.remove(CONTENT_ENCODING).is_some() {
        parts.headers.remove(CONTENT_LENGTH);
    }
    Ok(Reply { headers: message::fields(&parts.headers), body, ..Reply::new(status) })
}

fn check_call(upstream: &str, call: &mut Call, world: &mut World) -> Result<()> {
    world.upstream(upstream)?;
    world.check_body_size(&call.body)?;
    message::method(call.method.as_str()).map_err(refused)?;
    let headers = message::header_map(&call.headers).map_err(refused)?;
    world.check_reserved(&headers)?;
    call.headers = message::fields(&headers);
    let (path, query) = path::split_query(&call.target);
    path::target(path, query).map(drop).map_err(invalid)
}

pub(crate) fn take(key: &str, bucket: Bucket, cost: u64) -> Result<Allowance> {
    serving(|world| world.buckets.take(key, bucket, cost, world.clock))
}

pub(crate) fn charge(key: &str, bucket: Bucket, cost: u64) -> Result<()> {
    serving(|world| world.buckets.charge(key, bucket, cost, world.clock))
}

pub(crate) fn lease(key: &str, most: u32) -> Result<bool> {
    match running()?.hook {
        Hook::Request | Hook::Response | Hook::Background => {}
        Hook::Configure | Hook::Attempt | Hook::Body | Hook::Message | Hook::Complete => {
            return Err(invalid("a lease cannot be taken in this hook; take it in `on_request`"));
        }
    }
    with_world(|world| {
        limits::check_lease(key, most, world.leases.len()).map_err(refused)?;
        let held = world.leases.iter().chain(&world.others_leases).filter(|it| *it == key).count();
        let is_free = held < most as usize;
        world.leases.extend(is_free.then(|| key.to_owned()));
        Ok(is_free)
    })
}

pub(crate) fn start_timer(period_ms: u64, is_required: bool) -> Result<()> {
    let hook = running()?.hook;
    with_world(|world| {
        if !hook.is_configure() || world.timer.is_some() {
            return Err(invalid("a filter has one timer, which it starts in `configure`"));
        }
        let period = Duration::from_millis(period_ms);
        limits::check_period(period).map_err(refused)?;
        world.timer = Some((period, is_required));
        Ok(())
    })
}

/// A file that the test has not given is where the gateway would have it, and so is missing.
pub(crate) fn file_path(name: &str) -> PathBuf {
    let given = with_world(|world| Ok(world.files.get(name).cloned())).ok().flatten();
    given.unwrap_or_else(|| Path::new("/files").join(name))
}

pub(crate) fn set_stream_trailers(body: &BodyStream, trailers: &Fields) -> Result<()> {
    body.set_trailers(trailers)
}

pub(crate) fn caller_claims() -> Result<Option<Claims>> {
    let Running { exchange, number, .. } = running()?;
    let exchange = exchange.ok_or_else(|| invalid("this hook has no caller"))?;
    let payload = exchange.flight.borrow().claims.clone();
    Ok(payload.map(|payload| Claims { payload, call: number }))
}

pub(crate) fn is_enabled(_: Level) -> bool {
    running().is_ok()
}

pub(crate) mod store {
    use super::serving;
    use crate::Result;

    pub(crate) fn get(store: &str, key: &str) -> Result<Option<Vec<u8>>> {
        serving(|world| world.stores.get(store, key, world.clock))
    }

    pub(crate) fn set(store: &str, key: &str, value: &[u8], ttl: Option<u64>) -> Result<()> {
        serving(|world| world.stores.set(store, key, value, ttl, world.clock))
    }

    pub(crate) fn keys(store: &str, prefix: &str, after: Option<&str>) -> Result<Vec<String>> {
        serving(|world| world.stores.keys(store, prefix, after, world.clock))
    }

    pub(crate) fn delete(store: &str, key: &str) -> Result<()> {
        serving(|world| world.stores.delete(store, key))
    }

    pub(crate) fn increment(store: &str, key: &str, by: i64, ttl: Option<u64>) -> Result<i64> {
        serving(|world| world.stores.increment(store, key, by, ttl, world.clock))
    }

    pub(crate) fn swap(
        store: &str,
        key: &str,
        old: Option<&[u8]>,
        new: &[u8],
        ttl: Option<u64>,
    ) -> Result<bool> {
        serving(|world| world.stores.swap(store, key, old, new, ttl, world.clock))
    }
}

pub(crate) fn find_api_key(key: &str) -> Result<Option<ApiKey>> {
    #[derive(Deserialize)]
    struct Stored {
        name: String,
        status: String,
        services: Option<Vec<String>>,
        rate: Option<String>,
        burst: Option<u64>,
    }

    let Some(json) = store::get(API_KEYS, &place_of_api_key(key))? else { return Ok(None) };
    let Stored { name, status, services, rate, burst } = crate::message::parse_json(&json)?;
    Ok(Some(ApiKey { name, status: status.into(), services, rate, burst }))
}

pub(crate) fn require_issuer(name: &str) -> Result<()> {
    with_world(|world| world.issuer(name).map(drop))
}

pub(crate) fn require_introspection(issuer: &str) -> Result<()> {
    require_issuer(issuer)
}

pub(crate) fn introspect(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    let claims = verify(issuer, token)?;
    match serving(|world| Ok(world.issuer(issuer)?.inactive.contains(token))) {
        Ok(false) => Ok(claims),
        Ok(true) => Err(Rejection::Token("the token is not active".to_owned())),
        Err(error) => Err(Rejection::Host(error)),
    }
}

pub(crate) fn verify(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    const LEEWAY: Duration = Duration::from_secs(30);

    let (payload, clock) = serving(|world| {
        let issuer = world.issuer(issuer)?;
        if issuer.is_down {
            return Err(Error::new(ErrorKind::Unavailable, "the issuer's keys cannot be fetched"));
        }
        Ok((issuer.tokens.get(token).cloned(), world.clock))
    })
    .map_err(Rejection::Host)?;
    let payload = payload.ok_or_else(|| Rejection::Token("the token is not valid".to_owned()))?;
    let expiry = payload.get("exp").and_then(Value::as_u64).map(Duration::from_secs);
    if expiry.is_some_and(|expiry| expiry.saturating_add(LEEWAY) < clock) {
        return Err(Rejection::Token("the token has expired".to_owned()));
    }
    let Running { host, hook, number, exchange, .. } = running().map_err(Rejection::Host)?;
    let identifies = hook == Hook::Request && host.world.borrow().may_identify;
    if let Some(exchange) = exchange.filter(|_| identifies) {
        let claim = |name| Some(payload.get(name)?.as_str()?.to_owned());
        let issuer = claim("iss").unwrap_or_else(|| issuer.to_owned());
        let token = VerifiedToken { issuer, subject: claim("sub"), claims: payload.clone() };
        exchange.flight.borrow_mut().identity.tokens.push(token);
    }
    Ok(Claims { payload, call: number })
}

#[derive(Debug)]
pub(crate) struct Claims {
    payload: Value,
    call: u64,
}

impl Claims {
    fn at(&self, pointer: &str) -> Option<&Value> {
        running().ok().filter(|running| running.number == self.call)?;
        self.payload.pointer(pointer)
    }

    pub(crate) fn text(&self, pointer: &str) -> Option<String> {
        match self.at(pointer)? {
            Value::String(text) => Some(text.clone()),
            scalar @ (Value::Number(_) | Value::Bool(_)) => Some(scalar.to_string()),
            _ => None,
        }
    }

    pub(crate) fn texts(&self, pointer: &str) -> Vec<String> {
        let items = match self.at(pointer) {
            Some(Value::Array(items)) => items.as_slice(),
            Some(lone) => std::slice::from_ref(lone),
            None => &[],
        };
        items.iter().filter_map(Value::as_str).map(str::to_owned).collect()
    }

    pub(crate) fn json_at(&self, pointer: &str) -> Option<String> {
        self.at(pointer).map(Value::to_string)
    }

    pub(crate) fn json(&self) -> String {
        self.at("").map_or_else(|| "{}".to_owned(), Value::to_string)
    }
}

pub(crate) fn log(level: Level, message: &str, fields: &[(&str, &str)]) {
    let fields: Vec<_> = fields.iter().map(|&(name, text)| (name, text.into())).collect();
    log_values(level, message, &fields);
}

pub(crate) fn log_values(level: Level, message: &str, fields: &[(&str, log::Value)]) {
    if let Ok(running) = running() {
        let fields = super::telemetry::resolve(fields, running.exchange.as_deref());
        running.host.world.borrow_mut().telemetry.log(level, message, fields);
    }
}

pub(crate) fn count(name: &str, labels: &[(&str, &str)], by: u64) {
    let _ = serving(|world| world.telemetry.count(name, labels, by));
}

pub(crate) fn observe(name: &str, labels: &[(&str, &str)], value: f64) {
    let _ = serving(|world| world.telemetry.observe(name, labels, value));
}
