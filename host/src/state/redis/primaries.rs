//! Which server a key is on, kept up to date through failovers and resharding.
//!
//! With Sentinel or Cluster, a background task looks up the layout every `LOOK_UP_INTERVAL`, and
//! sooner after a `MOVED` reply or while a primary is unreachable. Calls use the last known layout,
//! so they wait only for the first lookup. A failed lookup leaves that layout in use.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use redis::cluster_routing::Slot;
use tokio::sync::watch;
use tokio::time::Instant;

use super::connection::Address;
use super::directory::{ALL_SLOTS, Directory, Layout, LayoutSource, Shard};
use super::link::{Link, LinkSettings, PROBE_INTERVAL};
use super::settings::PrimarySource;
use crate::runtime::deadline::Deadline;
use crate::state::StateError;
use crate::telemetry::log;

/// Lookups run even without errors, since a primary that Sentinel has replaced accepts writes for
/// some seconds more.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Primaries {
    settings: Arc<LinkSettings>,
    directory: Option<Directory>,
    map: ArcSwap<Map>,
    /// The links in `map`, plus those to nodes that a redirect has named since.
    links: Mutex<HashMap<Address, Arc<Link>>>,
    /// None until the first lookup has ended.
    last_look_up: watch::Sender<Option<Result<(), String>>>,
    is_stale: AtomicBool,
    is_followed: AtomicBool,
}

#[derive(Default)]
struct Map {
    layout: Layout,
    /// One for each range of the layout.
    links: Vec<Arc<Link>>,
    /// Indexes into `links`. Empty if one server has all keys.
    by_slot: HashMap<Slot, usize>,
}

impl Primaries {
    pub(super) fn new(settings: LinkSettings, source: PrimarySource) -> Self {
        let (layout, directory) = match source {
            PrimarySource::Fixed(primary) => {
                (vec![Shard { slots: ALL_SLOTS, primary, has_replica: false }], None)
            }
            PrimarySource::Asked(directory) => (Layout::new(), Some(directory)),
        };
        let primaries = Self {
            settings: Arc::new(settings),
            directory,
            map: ArcSwap::default(),
            links: Mutex::default(),
            last_look_up: watch::Sender::new(None),
            is_stale: AtomicBool::new(false),
            is_followed: AtomicBool::new(false),
        };
        primaries.adopt(layout);
        primaries
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.directory.as_ref().is_some_and(Directory::is_cluster)
    }

    pub(super) fn are_reachable(&self) -> bool {
        match self.map.load().links.as_slice() {
            [] => !matches!(*self.last_look_up.borrow(), Some(Err(_))),
            links => !links.iter().any(|link| link.is_away()),
        }
    }

    /// Waits only for the very first look-up.
    pub(super) async fn of_key(
        self: &Arc<Self>,
        key: &str,
        deadline: &mut Deadline,
    ) -> Result<Arc<Link>, StateError> {
        self.keep_followed();
        if let Some(link) = self.map.load().link(key) {
            return Ok(link);
        }
        let mut look_ups = self.last_look_up.subscribe();
        drop(deadline.run(pin!(look_ups.wait_for(Option::is_some))).await);
        self.map.load().link(key).ok_or_else(|| {
            StateError::Unavailable(match &*look_ups.borrow() {
                Some(Ok(())) => "no node of the Redis cluster has this key's slot".into(),
                Some(Err(cause)) => format!("cannot find Redis's primary: {cause}"),
                None => format!(
                    "cannot find Redis's primary within {:?} (`redis.timeout`)",
                    self.settings.timeout
                ),
            })
        })
    }

    /// Whether Sentinel or the cluster knows of a replica that could take `key` over.
    pub(super) fn has_replica(&self, key: &str) -> bool {
        let map = self.map.load();
        map.place(key).and_then(|place| map.layout.get(place)).is_some_and(|it| it.has_replica)
    }

    pub(super) fn at(&self, address: Address) -> Arc<Link> {
        let new = |address: &Address| Arc::new(Link::new(address.clone(), self.settings.clone()));
        self.links.lock().entry(address).or_insert_with_key(new).clone()
    }

    /// Brings the next look-up forward.
    pub(super) fn doubt(&self) {
        self.is_stale.store(true, Relaxed);
    }

    /// Starts the lookup task unless it is running. The task dies with its runtime, and the next
    /// call then restarts it.
    fn keep_followed(self: &Arc<Self>) {
        if self.directory.is_some()
            && !self.is_followed.load(Relaxed)
            && !self.is_followed.swap(true, Relaxed)
        {
            let primaries = scopeguard::guard(Arc::downgrade(self), |primaries| {
                if let Some(primaries) = primaries.upgrade() {
                    primaries.is_followed.store(false, Relaxed);
                }
            });
            tokio::spawn(async move { follow(&primaries).await });
        }
    }

    /// If no one answers, the primaries that are known stay in use.
    async fn look_up(&self, source: Option<LayoutSource>) -> Option<LayoutSource> {
        let known = self.map.load_full();
        let found = self.directory.as_ref()?.look_up(source, &known.layout).await;
        let had_failed = matches!(*self.last_look_up.borrow(), Some(Err(_)));
        match found {
            Ok((layout, source)) => {
                if had_failed {
                    log!(Info, "Redis's primaries can be looked up again");
                }
                if layout != known.layout {
                    self.change(&known, layout);
                }
                self.last_look_up.send_replace(Some(Ok(())));
                Some(source)
            }
            Err(cause) => {
                if !had_failed {
                    log!(Warn, "cannot look up Redis's primaries", cause = cause);
                }
                self.last_look_up.send_replace(Some(Err(cause)));
                None
            }
        }
    }

    fn change(&self, old: &Map, layout: Layout) {
        self.adopt(layout);
        let (before, after) = (old.addresses(), self.map.load().addresses());
        // Resharding changes the layout slot by slot, which is not worth a line each.
        if !old.links.is_empty() && before != after {
            log!(Info, "Redis's primaries have changed", addresses = after);
            if old.links.iter().any(|link| link.is_away()) && self.are_reachable() {
                log!(Info, "Redis is back", address = after);
            }
        }
    }

    fn adopt(&self, layout: Layout) {
        let links = layout.iter().map(|shard| self.at(shard.primary.clone())).collect();
        self.links.lock().retain(|address, _| layout.iter().any(|it| it.primary == *address));
        let mut by_slot = HashMap::default();
        for (place, Shard { slots, .. }) in layout.iter().enumerate() {
            if *slots != ALL_SLOTS {
                by_slot.extend(slots.clone().filter_map(Slot::new).map(|slot| (slot, place)));
            }
        }
        self.map.store(Arc::new(Map { layout, links, by_slot }));
    }
}

impl Map {
    fn place(&self, key: &str) -> Option<usize> {
        if self.by_slot.is_empty() {
            Some(0)
        } else {
            self.by_slot.get(&Slot::for_key(key)).copied()
        }
    }

    fn link(&self, key: &str) -> Option<Arc<Link>> {
        self.links.get(self.place(key)?).cloned()
    }

    fn addresses(&self) -> String {
        let mut all: Vec<_> = self.layout.iter().map(|it| it.primary.to_string()).collect();
        all.sort();
        all.dedup();
        all.join(", ")
    }
}

async fn follow(primaries: &Weak<Primaries>) {
    let (mut source, mut due) = (None, Instant::now());
    while let Some(primaries) = primaries.upgrade() {
        if !primaries.are_reachable() {
            // Ask another server: this one may be partitioned off together with the old primary.
            source = None;
            primaries.doubt();
        }
        if primaries.is_stale.swap(false, Relaxed) || Instant::now() >= due {
            source = primaries.look_up(source).await;
            due = Instant::now() + LOOK_UP_INTERVAL;
        }
        drop(primaries);
        tokio::time::sleep(PROBE_INTERVAL).await;
    }
}
