//! What a test sets up and looks at.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use gatewright_rules::attributes::Attributes;
use gatewright_rules::reserved::Reserved;
use gatewright_rules::{limits, message};
use http::HeaderMap;
use serde_json::Value;

use super::state::{API_KEYS, Buckets, Stores, place_of_api_key};
use super::telemetry::{LogLine, Telemetry};
use super::{Configured, denied, refused};
use crate::{Call, Filter, Reply, Result};

/// A fake gateway with one plugin. Like the real one, it grants nothing until told to.
///
/// Clones share everything. Stores, buckets, logs and metrics last as long as the host does, across
/// requests and filters.
#[derive(Clone)]
pub struct Host {
    pub(super) world: Rc<RefCell<World>>,
}

pub(super) struct World {
    pub(super) clock: Duration,
    pub(super) body_limit: usize,
    pub(super) time_limit: Duration,
    pub(super) may_identify: bool,
    pub(super) reserved: Reserved,
    pub(super) trusted_proxies: HashSet<IpAddr>,
    pub(super) upstreams: HashMap<String, FakeUpstream>,
    pub(super) issuers: HashMap<String, FakeIssuer>,
    pub(super) stores: Stores,
    pub(super) buckets: Buckets,
    pub(super) telemetry: Telemetry,
    pub(super) requests: u64,
    /// The keys of the leases that the running request or hook holds, and of those that others do.
    pub(super) leases: Vec<String>,
    pub(super) others_leases: Vec<String>,
    /// What the running `configure` has started: the period, and whether it is required.
    pub(super) timer: Option<(Duration, bool)>,
    pub(super) files: HashMap<String, PathBuf>,
}

pub(super) type Answer = Rc<RefCell<dyn FnMut(&Call) -> Result<Reply>>>;

pub(super) struct FakeUpstream {
    pub(super) answer: Answer,
    pub(super) calls: Vec<Call>,
}

#[derive(Default)]
pub(super) struct FakeIssuer {
    pub(super) tokens: HashMap<String, Value>,
    pub(super) inactive: HashSet<String>,
    pub(super) is_down: bool,
}

/// 2030-01-01T00:00:00Z.
const START: Duration = Duration::from_secs(1_893_456_000);

impl Host {
    /// A host with no grants and the default limits. Its clock stands still at the start of 2030.
    pub fn new() -> Self {
        let mut reserved = Reserved::usual();
        reserved.add_user_issuer();
        let world = World {
            clock: START,
            body_limit: limits::DEFAULT_BODY_BYTES,
            time_limit: limits::DEFAULT_TIME,
            may_identify: false,
            reserved,
            trusted_proxies: HashSet::new(),
            upstreams: HashMap::new(),
            issuers: HashMap::new(),
            stores: Stores::default(),
            buckets: Buckets::default(),
            telemetry: Telemetry::default(),
            requests: 0,
            leases: Vec::new(),
            others_leases: Vec::new(),
            timer: None,
            files: HashMap::new(),
        };
        Self { world: Rc::new(RefCell::new(world)) }
    }

    /// Loads a filter, as the gateway does for an entry in gateway.toml.
    pub fn configure<F: Filter>(&self, settings: Value) -> Result<Configured<F>> {
        Configured::new(self.clone(), settings.to_string())
    }

    /// Grants `allow.identity`.
    pub fn allow_identity(&self) -> &Self {
        self.world.borrow_mut().may_identify = true;
        self
    }

    /// Grants `allow.read` for a shared store.
    pub fn allow_read(&self, store: &str) -> &Self {
        self.world.borrow_mut().stores.readable.insert(store.to_owned());
        self
    }

    /// Grants `allow.write` for a shared store, which includes reading it.
    pub fn allow_write(&self, store: &str) -> &Self {
        self.world.borrow_mut().stores.writable.insert(store.to_owned());
        self.allow_read(store)
    }

    /// Stores one of the gateway's own API keys, and grants reading them. `record` needs a `name`
    /// and a `status`, such as `active`, and may have the other fields of [`ApiKey`](crate::ApiKey).
    pub fn api_key(&self, key: &str, record: Value) -> &Self {
        self.set_stored(API_KEYS, &place_of_api_key(key), record.to_string());
        self.allow_read(API_KEYS)
    }

    /// Sets `limits.body`, which is 1 MiB by default.
    pub fn limit_body(&self, bytes: usize) -> &Self {
        self.world.borrow_mut().body_limit = bytes;
        self
    }

    /// Sets `limits.time`, which is 10 s by default. A hook is stopped inside the call that takes it
    /// past the limit, and its request fails with 504. For `on_body`, each chunk starts the time anew.
    ///
    /// Time passes in a hook when an [upstream](Self::upstream) advances the clock:
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use gatewright_sdk::prelude::*;
    /// # use gatewright_sdk::testing::{Host, Request, json};
    /// # #[derive(serde::Deserialize)]
    /// # struct Plan {}
    /// # #[filter]
    /// # impl Filter for Plan {
    /// #     fn on_request(&self, _: &Exchange) -> Result<Verdict> {
    /// #         Upstream::named("billing").send(Call::get("/plan")).map(|_| Verdict::Proceed)
    /// #     }
    /// # }
    /// let host = Host::new();
    /// let clock = host.clone();
    /// host.limit_time(Duration::from_secs(2)).upstream("billing", move |_| {
    ///     clock.advance(Duration::from_secs(3));
    ///     Ok(Reply::new(StatusCode::OK))
    /// });
    /// let outcome = host.configure::<Plan>(json!({}))?.run(Request::get("/"));
    /// assert_eq!(outcome.status(), 504);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn limit_time(&self, limit: Duration) -> &Self {
        self.world.borrow_mut().time_limit = limit;
        self
    }

    /// Adds an address to `server.trusted-proxies`. Only such a
    /// [peer](super::Request::with_client_ip) may send `X-Forwarded-For` and its like.
    pub fn trust_proxy(&self, address: impl Into<IpAddr>) -> &Self {
        self.world.borrow_mut().trusted_proxies.insert(address.into());
        self
    }

    /// Sets `limits.store`, which is 16 MiB by default.
    pub fn limit_store(&self, bytes: usize) -> &Self {
        self.world.borrow_mut().stores.limit = bytes;
        self
    }

    /// Defines and grants an upstream, or replaces it. `answer` takes the filter's outbound calls;
    /// to play an outage, it returns an error of kind `Unavailable` or `TimedOut`. A call also times
    /// out if `answer` advances the clock past its timeout.
    pub fn upstream(
        &self,
        name: &str,
        answer: impl FnMut(&Call) -> Result<Reply> + 'static,
    ) -> &Self {
        let upstream = FakeUpstream { answer: Rc::new(RefCell::new(answer)), calls: Vec::new() };
        self.world.borrow_mut().upstreams.insert(name.to_owned(), upstream);
        self
    }

    pub(super) fn call_upstream(&self, name: &str, call: &Call) -> Result<Reply> {
        let answer = self.world.borrow_mut().upstream(name).map(|upstream| {
            upstream.calls.push(call.clone());
            Rc::clone(&upstream.answer)
        })?;
        // The world is not borrowed here, so the answer may move the host's clock.
        answer.borrow_mut()(call)
    }

    /// Gives the plugin one of its `files`, so that [`file_path`](crate::file_path) leads to `path`.
    pub fn file(&self, name: &str, path: impl Into<PathBuf>) -> &Self {
        self.world.borrow_mut().files.insert(name.to_owned(), path.into());
        self
    }

    /// Has other requests hold this many [leases](crate::Leases) on `key` from now on.
    pub fn hold_leases(&self, key: &str, count: usize) -> &Self {
        let held = &mut self.world.borrow_mut().others_leases;
        held.retain(|other| other != key);
        held.extend(std::iter::repeat_n(key.to_owned(), count));
        self
    }

    /// The outbound calls that an upstream has received, and the requests that were forwarded again to it.
    pub fn calls(&self, upstream: &str) -> Vec<Call> {
        self.world.borrow().upstreams.get(upstream).map(|it| it.calls.clone()).unwrap_or_default()
    }

    /// Defines and grants an issuer, or brings it back up.
    pub fn issuer(&self, name: &str) -> &Self {
        self.world.borrow_mut().issuers.entry(name.to_owned()).or_default().is_down = false;
        self
    }

    /// Defines and grants an issuer whose keys cannot be fetched, or takes it down.
    pub fn issuer_down(&self, name: &str) -> &Self {
        self.world.borrow_mut().issuers.entry(name.to_owned()).or_default().is_down = true;
        self
    }

    /// Makes a token that `issuer` accepts, defining and granting the issuer if need be. If the
    /// claims have an `exp`, the token expires by this host's clock, after 30 s of leeway.
    pub fn token(&self, issuer: &str, claims: Value) -> String {
        let mut world = self.world.borrow_mut();
        let tokens = &mut world.issuers.entry(issuer.to_owned()).or_default().tokens;
        let token = format!("fake.{issuer}.{}", tokens.len());
        tokens.insert(token.clone(), claims);
        token
    }

    /// From now on the issuer calls this token inactive: `introspect` refuses it, and `verify`,
    /// which does not ask, still accepts it.
    pub fn deactivate_token(&self, issuer: &str, token: &str) -> &Self {
        let mut world = self.world.borrow_mut();
        world.issuers.entry(issuer.to_owned()).or_default().inactive.insert(token.to_owned());
        self
    }

    /// What a store holds under a key. The plugin's private stores are `own` and `own:durable`.
    pub fn stored(&self, store: &str, key: &str) -> Option<Vec<u8>> {
        let world = self.world.borrow();
        world.stores.peek(store, key, world.clock).map(<[u8]>::to_vec)
    }

    /// Puts a value in a store for good, whatever the plugin is granted.
    pub fn set_stored(&self, store: &str, key: &str, value: impl Into<Vec<u8>>) -> &Self {
        self.world.borrow_mut().stores.seed(store, key, value.into());
        self
    }

    /// The time that [`now`](crate::now) gives the filter.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.world.borrow().clock
    }

    /// Moves the clock on: values and tokens expire, and buckets refill.
    pub fn advance(&self, time: Duration) -> &Self {
        self.world.borrow_mut().clock += time;
        self
    }

    /// The lines that the plugin has logged, oldest first.
    pub fn logs(&self) -> Vec<LogLine> {
        self.world.borrow().telemetry.lines.clone()
    }

    /// The value of the counter with exactly these labels.
    pub fn counter(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        self.world.borrow().telemetry.counter(name, labels)
    }

    /// The measurements recorded with exactly these labels.
    pub fn observations(&self, name: &str, labels: &[(&str, &str)]) -> Vec<f64> {
        self.world.borrow().telemetry.observations(name, labels)
    }
}

impl Default for Host {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Host").finish_non_exhaustive()
    }
}

impl World {
    pub(super) fn upstream(&mut self, name: &str) -> Result<&mut FakeUpstream> {
        self.upstreams.get_mut(name).ok_or_else(|| {
            denied(format!("the upstream `{name}` is not granted; add it with `Host::upstream`"))
        })
    }

    pub(super) fn issuer(&self, name: &str) -> Result<&FakeIssuer> {
        self.issuers.get(name).ok_or_else(|| {
            denied(format!("the issuer `{name}` is not granted; add it with `Host::issuer`"))
        })
    }

    pub(super) fn check_body_size(&self, body: &[u8]) -> Result<()> {
        message::check_body_size(body.len(), self.body_limit).map_err(refused)
    }

    pub(super) fn require_identity(&self, what: &str) -> Result<()> {
        if self.may_identify {
            return Ok(());
        }
        Err(denied(format!("`{what}` needs the identity grant; call `Host::allow_identity`")))
    }

    pub(super) fn check_reserved(&self, headers: &HeaderMap) -> Result<()> {
        let reserved = headers.keys().find(|name| self.reserved.contains(name));
        reserved.map_or(Ok(()), |name| self.require_identity(name.as_str()))
    }

    pub(super) fn trailer_map(&self, fields: &[message::Field]) -> Result<HeaderMap> {
        let trailers = message::trailer_map(fields).map_err(refused)?;
        self.check_reserved(&trailers).map(|()| trailers)
    }

    pub(super) fn check_attribute(&self, name: &str) -> Result<()> {
        if Attributes::is_identity(name) { self.require_identity(name) } else { Ok(()) }
    }
}
