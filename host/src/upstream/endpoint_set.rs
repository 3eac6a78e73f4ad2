//! An upstream's current endpoints, kept in step with its registry or with DNS. Requests hold a
//! reference to their endpoint, so they can finish after it is removed.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::select_all;
use tokio::sync::watch;

use super::endpoint::Endpoint;
use super::tls::Connectors;
use crate::client::tls::Snapshot;
use crate::config::discovery::Discover;
use crate::config::{self, ConfigError};
use crate::discovery::{Discovery, Feed, Instance};
use crate::telemetry::log;
use crate::telemetry::metrics::OpenCount;

#[derive(Clone)]
pub(super) struct Member {
    pub(super) endpoint: Arc<Endpoint>,
    /// Above zero.
    pub(super) weight: u32,
}

pub(super) struct EndpointSet {
    upstream: Arc<str>,
    pub(super) members: ArcSwap<Vec<Member>>,
    pub(super) connections: Arc<OpenCount>,
    /// False until the first registry lookup has ended.
    is_known: watch::Sender<bool>,
    /// Signals that `members` has been replaced.
    pub(super) changes: watch::Sender<()>,
    listed: Vec<Instance>,
    discover: Option<Discover>,
    tls: Arc<Tls>,
}

struct Tls {
    snapshot: Snapshot,
    /// An error here matters only once an `https` instance appears, and a registry may list none.
    connectors: Result<Connectors, String>,
}

impl EndpointSet {
    pub(super) fn new(name: &Arc<str>, settings: &config::Upstream) -> Result<Self, ConfigError> {
        let listed =
            settings.endpoints.iter().filter(|listed| listed.weight > 0).map(|listed| Instance {
                url: listed.url.clone(),
                addresses: Vec::new(),
                weight: listed.weight as u32,
            });
        let set = Self {
            upstream: name.clone(),
            members: ArcSwap::default(),
            connections: Arc::default(),
            is_known: watch::Sender::new(settings.discover.is_none()),
            changes: watch::Sender::new(()),
            listed: listed.collect(),
            discover: settings.discover.as_ref().map(|it| it.value.clone()),
            tls: Arc::new(Tls::load(settings)?),
        };
        match set.replace(&set.listed) {
            Some(cause) => Err(settings.name.location.error(cause)),
            None => Ok(set),
        }
    }

    /// The set to serve in place of this new one: `served` itself if nothing has changed, or else
    /// one with the endpoints of `served` that are still wanted, and their open connections.
    pub(super) fn inheriting(&self, served: &Arc<Self>) -> Arc<Self> {
        let (is_same_source, is_same_tls) =
            (self.discover == served.discover, self.tls.snapshot == served.tls.snapshot);
        // The system's certificates may have been installed since `served` failed to load them.
        let is_as_able = self.tls.connectors.is_ok() == served.tls.connectors.is_ok();
        if is_same_source && is_same_tls && is_as_able && self.listed == served.listed {
            return served.clone();
        }
        let known = if is_same_source { served.members.load_full() } else { Arc::default() };
        let set = Self {
            upstream: self.upstream.clone(),
            members: ArcSwap::new(if is_same_tls { known.clone() } else { Arc::default() }),
            connections: served.connections.clone(),
            is_known: watch::Sender::new(self.is_known() || is_same_source && served.is_known()),
            changes: watch::Sender::new(()),
            listed: self.listed.clone(),
            discover: self.discover.clone(),
            tls: self.tls.clone(),
        };
        match set.discover {
            Some(_) => set.replace(&Vec::from_iter(known.iter().map(Member::instance))),
            None => set.replace(&set.listed),
        };
        Arc::new(set)
    }

    pub(super) fn is_known(&self) -> bool {
        *self.is_known.borrow()
    }

    pub(super) async fn wait_until_known(&self, patience: Duration) {
        let mut is_known = self.is_known.subscribe();
        drop(tokio::time::timeout(patience, is_known.wait_for(|it| *it)).await);
    }

    /// Keeps the set in step with the registry or DNS. It subscribes when called, not when polled.
    pub(super) fn follow(
        self: Arc<Self>,
        settings: &config::Upstream,
        discovery: &Discovery,
    ) -> impl Future<Output = ()> + use<> {
        let registry = settings.discover.as_ref().map(|discover| discovery.instances(discover));
        let named = self.listed.iter().enumerate();
        let named = named.filter(|(_, it)| it.url.host.parse::<IpAddr>().is_err());
        let names = named.map(|(index, it)| (index, discovery.addresses(&it.url.host))).collect();
        async move {
            match registry {
                Some(feed) => self.follow_registry(feed).await,
                None => self.follow_names(names).await,
            }
        }
    }

    async fn follow_registry(&self, mut feed: Feed<Instance>) {
        loop {
            let instances = feed.borrow_and_update().clone();
            if let Some(instances) = instances {
                let before = self.members.load_full();
                if let Some(cause) = self.replace(&instances) {
                    log!(
                        Warn,
                        "an instance cannot be used",
                        upstream = self.upstream,
                        cause = cause
                    );
                }
                self.log_change(&before);
                self.is_known.send_replace(true);
            }
            if feed.changed().await.is_err() {
                return;
            }
        }
    }

    async fn follow_names(&self, mut feeds: Vec<(usize, Feed<IpAddr>)>) {
        let mut instances = self.listed.clone();
        while !feeds.is_empty() {
            for (index, feed) in &mut feeds {
                let addresses = feed.borrow_and_update();
                instances[*index].addresses = addresses.as_deref().unwrap_or_default().into();
            }
            self.replace(&instances);
            let changes = feeds.iter_mut().map(|(_, feed)| Box::pin(feed.changed()));
            let (changed, index, _) = select_all(changes).await;
            if changed.is_err() {
                feeds.swap_remove(index);
            }
        }
    }

    /// Replaces the members. If an instance had to be skipped, returns the reason.
    fn replace(&self, instances: &[Instance]) -> Option<String> {
        let earlier = self.members.load_full();
        let earlier: HashMap<_, _> = earlier.iter().map(|it| (it.key(), &it.endpoint)).collect();
        let mut members: Vec<Member> = Vec::with_capacity(instances.len());
        let mut places: HashMap<(Arc<str>, bool), usize> = HashMap::new();
        let mut refusal = None;
        for instance in instances {
            let key = (self.address_of(instance), instance.url.tls);
            if let Some(twin) = places.get(&key).map(|place| &mut members[*place]) {
                twin.weight = twin.weight.saturating_add(instance.weight);
                continue;
            }
            match self.endpoint(key.0.clone(), instance, earlier.get(&key).copied()) {
                Ok(endpoint) => {
                    places.insert(key, members.len());
                    members.push(Member { endpoint, weight: instance.weight.max(1) });
                }
                Err(cause) => refusal = Some(cause),
            }
        }
        self.members.store(Arc::new(members));
        self.changes.send_replace(());
        refusal
    }

    fn address_of(&self, instance: &Instance) -> Arc<str> {
        match instance.addresses[..] {
            [only] if self.discover.is_some() => {
                SocketAddr::new(only, instance.url.port).to_string()
            }
            _ => format!("{}:{}", instance.url.authority.host(), instance.url.port),
        }
        .into()
    }

    /// Reuses `earlier` if possible. A host that has lost an IP address gets a new endpoint, so
    /// that pooled connections to that address are dropped.
    fn endpoint(
        &self,
        address: Arc<str>,
        Instance { url, addresses, .. }: &Instance,
        earlier: Option<&Arc<Endpoint>>,
    ) -> Result<Arc<Endpoint>, String> {
        let is_still_right = |it: &&Arc<Endpoint>| {
            it.url == *url
                && (addresses.is_empty() || it.ips.lock().iter().all(|ip| addresses.contains(ip)))
        };
        let endpoint = match earlier.filter(is_still_right) {
            Some(same) => same.clone(),
            None => {
                let server_name = self.tls.snapshot.server_name();
                let (connectors, connections) = (&self.tls.connectors, self.connections.clone());
                Arc::new(Endpoint::new(address, url, connectors, server_name, connections)?)
            }
        };
        if !addresses.is_empty() {
            endpoint.ips.lock().clone_from(addresses);
        }
        Ok(endpoint)
    }

    fn log_change(&self, before: &[Member]) {
        let keys = |members: &[Member]| members.iter().map(Member::key).collect::<HashSet<_>>();
        let (before, now) = (keys(before), keys(&self.members.load()));
        if before != now {
            log!(
                Info,
                "endpoints changed",
                upstream = self.upstream;
                endpoints = now.len(),
                added = now.difference(&before).count(),
                removed = before.difference(&now).count(),
            );
        }
    }
}

impl Member {
    fn key(&self) -> (Arc<str>, bool) {
        (self.endpoint.address.clone(), self.endpoint.url.tls)
    }

    fn instance(&self) -> Instance {
        let addresses = self.endpoint.ips.lock().clone();
        Instance { url: self.endpoint.url.clone(), addresses, weight: self.weight }
    }
}

impl Tls {
    fn load(upstream: &config::Upstream) -> Result<Self, ConfigError> {
        let (snapshot, has_files) = (Snapshot::of(&upstream.tls), upstream.tls.files().count() > 0);
        let is_listed = upstream.endpoints.iter().any(|listed| listed.url.tls);
        let connectors = match &upstream.discover {
            Some(_) if !has_files => Connectors::new(upstream).map_err(|it| it.one_line()),
            None if !is_listed => Err("the upstream has no https endpoint".into()),
            _ => Ok(Connectors::new(upstream)?),
        };
        Ok(Self { snapshot, connectors })
    }
}
