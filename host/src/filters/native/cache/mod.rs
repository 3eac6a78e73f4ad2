//! `cache`: answers a GET from memory if the upstream recently answered the same request.
//!
//! Wherever its entry is listed, the cache replaces only the upstream call. So a hit skips no
//! filter, the key is built from the request as the filters left it, and the stored response has no
//! filter's edits.

mod accept;
pub(crate) mod directives;
mod fetch;
mod fill;
mod freshness;
mod key;
mod lock;
mod lookup;
mod stored;
mod stored_body;

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderName;
use schemars::JsonSchema;
use serde::Deserialize;

pub(crate) use self::fetch::Fetch;
use self::key::Key;
use self::lock::Locks;
pub(crate) use self::lookup::Lookup;
use self::stored::StoredResponse;
use super::settings::List;
use crate::chain::{Call, Context, Filter, Hook, Interests, Placement};
use crate::config::{ConfigError, Header, Settings, Size, Time};
use crate::exchange::{ExchangeCell, Verdict};
use crate::runtime::sized_cache::{self, SizedCache};
use crate::state::invalidation;

const BYTES_PER_ITEM: usize = 256;
const BYTES_PER_HEADER: usize = 64;

/// Answers a GET from memory, in place of the upstream.
#[derive(Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct CacheSettings {
    /// How long an answer is fresh, unless it asks for less. Without it, only answers that state
    /// their freshness are kept, for up to 5m.
    ttl: Option<Time>,
    /// How long an expired answer is still given while it is refreshed, unless it says so itself.
    stale_while_revalidate: Option<Time>,
    /// How long an expired answer stands in for an error, unless it says so itself.
    stale_if_error: Option<Time>,
    /// How long a request waits for another that fetches the same answer. Default: 5s.
    wait: Time,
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
    items: SizedCache<Key, Item>,
    locks: Locks,
}

/// Lookup has two steps: the request's key finds the `Vary` names, and their values find the
/// response.
#[derive(Clone)]
enum Item {
    VariesBy(Arc<[HeaderName]>),
    Stored(Arc<StoredResponse>),
    /// The last answer could not be kept, so until this time nobody waits for the next. Varnish calls
    /// this hit-for-miss.
    Passes(Instant),
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            ttl: None,
            stale_while_revalidate: None,
            stale_if_error: None,
            wait: Time(Duration::from_secs(5)),
            size: Size(64 << 20),
            max_body: Size(1 << 20),
            shared: false,
            ignore_headers: List::default(),
        }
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
    let items = sized_cache::new(32, read.size.0, weight);
    Ok(Arc::new(CacheFilter(Arc::new(Cache { settings: read, items, locks: Locks::default() }))))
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

fn weight(_: &Key, item: &Item) -> usize {
    let of_name = |name: &HeaderName| BYTES_PER_HEADER + name.as_str().len();
    let bytes: usize = match item {
        Item::VariesBy(names) => names.iter().map(of_name).sum(),
        Item::Passes(_) => 0,
        Item::Stored(stored) => {
            let lines = stored.headers.iter().map(|(name, value)| of_name(name) + value.len());
            lines.sum::<usize>() + stored.body.len() + stored.negotiation.bytes()
        }
    };
    BYTES_PER_ITEM + bytes
}
