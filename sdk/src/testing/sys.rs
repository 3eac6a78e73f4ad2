//! The fake host's side of the seam: the calls that a filter makes without an exchange in hand.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use serde::Deserialize;
use serde_json::Value;

pub(crate) use super::body::BodyStream;
use super::body::Parts;
pub(crate) use super::exchange::Exchange;
use super::host::World;
pub(crate) use super::prepared::PreparedLine;
use super::state::{API_KEYS, place_of_api_key};
use super::{Host, headers, invalid, path};

use crate::log::{self, Level};
use crate::{Allowance, ApiKey, Bucket, Call, Error, ErrorKind, Rejection, Reply, Result};

pub(crate) type Side = crate::Side;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hook {
    Configure,
    Request,
    Response,
    Body,
    Complete,
}

/// The hook call that this thread is in.
#[derive(Clone)]
struct Running {
    host: Host,
    hook: Hook,
    number: u64,
    exchange: Option<Rc<Exchange>>,
}

thread_local! {
    static RUNNING: RefCell<Option<Running>> = const { RefCell::new(None) };
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

/// Runs `call` as one hook call on `host`.
pub(super) fn enter<T>(
    host: &Host,
    hook: Hook,
    exchange: Option<Rc<Exchange>>,
    call: impl FnOnce() -> T,
) -> T {
    struct Restore(Option<Running>);

    impl Drop for Restore {
        fn drop(&mut self) {
            RUNNING.set(self.0.take());
        }
    }

    CALLS.set(CALLS.get() + 1);
    host.world.borrow_mut().telemetry.begin_call();
    let running = Running { host: host.clone(), hook, number: CALLS.get(), exchange };
    let _restore = Restore(RUNNING.replace(Some(running)));
    call()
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
    if running()?.hook == Hook::Configure {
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
        if hook != Hook::Configure {
            return Err(invalid("headers can be reserved in `configure` only"));
        }
        world.require_identity("reserve_header")?;
        let name = headers::dashed(&headers::checked_name(name)?);
        if headers::is_standard(&name) {
            return Err(invalid(format!("`{name}` is a standard header; choose another name")));
        }
        world.reserved_headers.insert(name);
        Ok(())
    })
}

pub(crate) fn require_upstream(name: &str) -> Result<()> {
    with_world(|world| world.upstream(name).map(drop))
}

pub(crate) fn send(upstream: &str, mut call: Call) -> Result<Reply> {
    let (answer, started) = serving(|world| {
        let answer = Rc::clone(&world.upstream(upstream)?.answer);
        check_call(&mut call, world)?;
        world.upstream(upstream)?.calls.push(call.clone());
        Ok((answer, world.clock))
    })?;
    // The world is not borrowed here, so the answer may move the host's clock.
    let Reply { status, headers, body } = answer.borrow_mut()(&call)?;
    with_world(|world| {
        if call.timeout.is_some_and(|timeout| world.clock - started > timeout) {
            return Err(Error::new(ErrorKind::TimedOut, "the upstream did not answer in time"));
        }
        let mut parts = Parts::new(headers, vec![body]);
        let body = parts.hold(world.body_limit)?;
        headers::remove(&mut parts.headers, "content-encoding");
        Ok(Reply { status, headers: parts.headers, body })
    })
}

fn check_call(call: &mut Call, world: &World) -> Result<()> {
    world.check_body_size(&call.body)?;
    headers::check_whole(&mut call.headers)?;
    if let Some((name, _)) = call.headers.iter().find(|(name, _)| world.is_reserved(name)) {
        world.require_identity(name)?;
    }
    if call.method == http::Method::CONNECT {
        return Err(invalid("a call cannot be a CONNECT"));
    }
    let (path, query) = path::split(&call.target);
    path::check_query(query)?;
    path::check(path)
}

pub(crate) fn take(key: &str, bucket: Bucket, cost: u64) -> Result<Allowance> {
    serving(|world| world.buckets.take(key, bucket, cost, world.clock))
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
    Ok(Claims { payload, call: running().map_err(Rejection::Host)?.number })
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
