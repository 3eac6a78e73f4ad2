//! `cache`: answers a GET from memory if the upstream recently answered the same request.
//!
//! Wherever its entry is listed, the cache replaces only the upstream call. So a hit skips no
//! filter, the key is built from the request as the filters left it, and the stored response has no
//! filter's edits.

mod accept;
mod freshness;
mod key;
mod recording;
mod stored_body;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{AGE, CONTENT_LENGTH};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use self::accept::Negotiation;
use self::key::Key;
use self::stored_body::StoredBody;
use super::settings::List;
use crate::chain::{Call, Context, Filter, Hook, Interests, Placement};
use crate::config::{ConfigError, Header, Settings, Size, Time};
use crate::exchange::{Exchange, ExchangeCell, Reserved, Response, ResponseSource, Verdict};
use crate::runtime::carryover::Revision;
use crate::runtime::sized_cache::{self, SizedCache};
use crate::state::invalidation::{self, Resource, Site};

const BYTES_PER_ITEM: usize = 256;
const BYTES_PER_HEADER: usize = 64;

/// Answers a GET from memory, in place of the upstream.
#[derive(Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct CacheSettings {
    /// How long an answer is kept, unless it asks for less. Without it, only answers that state
    /// their freshness are kept, for up to 5m.
    ttl: Option<Time>,
    /// All the answers of this entry. Default: 64MiB.
    size: Size,
    /// A longer body is not kept. Default: 1MiB.
    max_body: Size,
    /// Identified callers share answers with each other. Default: false.
    shared: bool,
    /// Further request headers that make no difference to the answer.
    ignore_headers: List<Header>,
}

/// The filter only selects its cache. The lookup happens later, at the upstream call.
pub(crate) struct CacheFilter(Arc<Cache>);

/// The cache of the last entry whose conditions hold, so that a route's entry overrides a default.
pub(crate) struct ChosenCache {
    pub(crate) cache: Arc<Cache>,
    pub(crate) placement: Arc<Placement>,
}

pub(crate) struct Cache {
    settings: CacheSettings,
    items: Arc<SizedCache<Key, Item>>,
}

/// Lookup has two steps: the request's key finds the `Vary` names, and their values find the
/// response.
#[derive(Clone)]
enum Item {
    VariesBy(Arc<[HeaderName]>),
    Stored(Arc<StoredResponse>),
}

struct StoredResponse {
    status: StatusCode,
    headers: HeaderMap,
    body: StoredBody,
    /// The endpoint that sent the response, which `rewrite-location` needs on a hit.
    address: Option<Arc<str>>,
    negotiation: Negotiation,
    versions: [u32; 2],
    received: Instant,
    lifetime: Duration,
}

pub(crate) enum Lookup<'a> {
    Hit(Response),
    Miss(CacheMiss<'a>),
    /// The request is not cacheable.
    Bypass,
}

/// A request whose answer may be stored.
pub(crate) struct CacheMiss<'a> {
    cache: &'a Cache,
    key: Key,
    /// The invalidation versions of the client's and the upstream's URL, read before the request is
    /// sent.
    versions: [u32; 2],
}

impl Default for CacheSettings {
    fn default() -> Self {
        let (size, max_body) = (Size(64 << 20), Size(1 << 20));
        Self { ttl: None, size, max_body, shared: false, ignore_headers: List::default() }
    }
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let read: CacheSettings = settings.read()?;
    if read.size.0 == 0 {
        return Err(settings.location().error("size: a cache needs more than 0B"));
    }
    invalidation::enable();
    // quick_cache makes one shard per 32 expected items. Expecting 32 gives one shard, so that a
    // single response can use any part of `size`.
    let items = Arc::new(sized_cache::new(32, read.size.0, weight));
    Ok(Arc::new(CacheFilter(Arc::new(Cache { settings: read, items }))))
}

impl Filter for CacheFilter {
    fn call<'a>(
        &'a self,
        hook: Hook,
        _: &'a mut ExchangeCell,
        mut context: Context<'a>,
    ) -> Call<'a> {
        if hook == Hook::Request {
            let placement = context.placement.clone();
            context.set_shared(ChosenCache { cache: self.0.clone(), placement });
        }
        Call::Done(Ok(Verdict::Proceed))
    }

    fn interests(&self) -> Interests {
        Interests::default()
    }
}

impl Cache {
    /// For a request that has passed every filter, and is about to go to `upstream`. An answer is
    /// found only under the `revisions` of the route and the upstream that it was stored with.
    pub(crate) fn look_up(
        &self,
        exchange: &mut Exchange,
        upstream: &str,
        revisions: [Revision; 2],
        reserved: &Reserved,
    ) -> Lookup<'_> {
        let Some(key) = self.settings.key(exchange, upstream, revisions, reserved) else {
            return Lookup::Bypass;
        };
        let head = &exchange.request.head;
        let host = head.public_host().unwrap_or("unnamed").to_ascii_lowercase();
        let resources = [
            Resource::at(Site::Host(&host), exchange.facts.target.path()),
            Resource::at(Site::Upstream(upstream), head.target.path()),
        ];
        let versions = resources.map(|resource| resource.map_or(0, Resource::version));
        let is_usable = |stored: &Arc<StoredResponse>| {
            stored.received.elapsed() < stored.lifetime
                && stored.versions == versions
                && !freshness::wants_fresh(&head.headers)
                && stored.negotiation.suits(&head.headers)
        };
        match self.find(&key, &head.headers).filter(is_usable) {
            Some(stored) => {
                exchange.facts.try_log.address = stored.address.clone();
                Lookup::Hit(stored.response(exchange))
            }
            None => Lookup::Miss(CacheMiss { cache: self, key, versions }),
        }
    }

    fn find(&self, key: &Key, request: &HeaderMap) -> Option<Arc<StoredResponse>> {
        let Item::VariesBy(names) = self.items.get(key)? else { return None };
        match self.items.get(&key::variant(key, &names, request))? {
            Item::Stored(stored) => Some(stored),
            Item::VariesBy(_) => None,
        }
    }
}

impl CacheMiss<'_> {
    /// Keeps the upstream's answer once its body has streamed past, if it may be kept.
    pub(crate) fn store(self, exchange: &Exchange, response: &mut Response) {
        let Self { cache, key, versions } = self;
        let ttl = cache.settings.ttl.map(|ttl| ttl.0);
        let lifetime = freshness::lifetime(response, ttl).filter(|_| !exchange.facts.fell_back);
        let Some((lifetime, names)) = lifetime.zip(key::varies_by(&response.headers)) else {
            return;
        };
        let request = &exchange.request.head.headers;
        let variant = key::variant(&key, &names, request);
        let stored = StoredResponse {
            status: response.status,
            headers: headers_to_keep(&response.headers),
            body: StoredBody::default(),
            address: exchange.facts.try_log.address.clone(),
            negotiation: Negotiation::of(request, &response.headers),
            versions,
            received: Instant::now(),
            lifetime,
        };
        let items = cache.items.clone();
        recording::start(
            &mut response.body,
            cache.settings.max_body.0,
            exchange.account(),
            move |body| {
                let body = StoredBody::new(body);
                items.insert(variant, Item::Stored(Arc::new(StoredResponse { body, ..stored })));
                items.insert(key, Item::VariesBy(names.into()));
            },
        );
    }
}

/// Copies the values, because the originals would keep the connection's whole read buffer alive.
fn headers_to_keep(headers: &HeaderMap) -> HeaderMap {
    let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
    let kept = headers.iter().filter(|(name, _)| !key::is_per_request(name));
    kept.filter_map(|(name, value)| Some((name.clone(), copy(value)?))).collect()
}

impl StoredResponse {
    fn response(&self, exchange: &Exchange) -> Response {
        let mut headers = self.headers.clone();
        let age = freshness::age(&headers).saturating_add(self.received.elapsed());
        headers.insert(AGE, age.as_secs().into());
        headers.insert(CONTENT_LENGTH, self.body.len().into());
        // Mark it as the upstream's, so that filters treat a hit like the original response.
        let source = ResponseSource::Upstream;
        Response { source, ..Response::local(self.status, headers, self.body.read_for(exchange)) }
    }
}

fn weight(_: &Key, item: &Item) -> usize {
    let of_name = |name: &HeaderName| BYTES_PER_HEADER + name.as_str().len();
    let bytes: usize = match item {
        Item::VariesBy(names) => names.iter().map(of_name).sum(),
        Item::Stored(stored) => {
            let lines = stored.headers.iter().map(|(name, value)| of_name(name) + value.len());
            lines.sum::<usize>() + stored.body.len() + stored.negotiation.bytes()
        }
    };
    BYTES_PER_ITEM + bytes
}
