//! Where an upstream's instances are: registries, and DNS.

mod consul;
mod dns;
mod eureka;
mod feed;
mod kubernetes;
mod registry;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

pub(crate) use http::uri::Scheme;
use tokio::sync::watch;

use self::consul::Consul;
use self::dns::Dns;
use self::eureka::{Eureka, Registrar, Service};
pub(crate) use self::feed::Feed;
use self::feed::{Feeds, Publisher};
use self::kubernetes::Kubernetes;
use crate::config::discovery::{Discover, EndpointSource, Registries, endpoint};
use crate::config::{self, ConfigError};
use crate::runtime::carryover::{Carryover, Inherit};

const MAX_WEIGHT: u32 = u16::MAX as u32;

/// One place at which a service answers.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Instance {
    /// The scheme and the port, and the host for `Host` and TLS.
    pub(crate) url: config::Endpoint,
    /// Sorted, and tried in turn. If there are none, the system resolves the host for each
    /// connection.
    pub(crate) addresses: Vec<IpAddr>,
    /// Above zero.
    pub(crate) weight: u32,
}

impl Instance {
    /// None if what a registry said is not a host and a port.
    fn new(tls: bool, host: &str, port: u16, weight: u32) -> Option<Self> {
        let url = endpoint(tls, host, port)?;
        let addresses = url.host.parse().into_iter().collect();
        Some(Self { url, addresses, weight: weight.clamp(1, MAX_WEIGHT) })
    }

    /// Sorts and deduplicates, so that a reordered answer does not count as a change.
    fn ordered(mut list: Vec<Self>) -> Vec<Self> {
        fn place(it: &Instance) -> (&str, u16, bool, &[IpAddr]) {
            (&it.url.host, it.url.port, it.url.tls, &it.addresses)
        }
        list.sort_by(|a, b| place(a).cmp(&place(b)).then(b.weight.cmp(&a.weight)));
        list.dedup_by(|a, b| place(a) == place(b));
        list
    }
}

/// The registries of one generation.
pub(crate) struct Discovery {
    sources: Arc<Sources>,
    state: Arc<DiscoveryState>,
}

/// The registry clients built from one `[discovery]` table.
struct Sources {
    /// Increases with each reload that changes the table.
    version: u64,
    settings: Registries,
    eureka: Option<Arc<Eureka>>,
    consul: Consul,
    kubernetes: Kubernetes,
    dns: Dns,
}

/// State that survives reloads, so that feeds keep their lists until the new sources answer.
struct DiscoveryState {
    current: watch::Sender<Arc<Sources>>,
    instances: Feeds<Discover, Instance>,
    addresses: Feeds<String, IpAddr>,
    /// All that Eureka lists: one fetch serves every upstream.
    catalog: Feeds<(), Service>,
    routed: Feeds<(), (String, Discover)>,
    registrar: Registrar,
}

impl Discovery {
    /// Contacts nothing. Registries whose settings have not changed are taken over.
    pub(crate) fn load(
        settings: &Registries,
        carryover: &Carryover,
    ) -> Result<Arc<Self>, ConfigError> {
        let sources = Sources {
            version: 0,
            settings: settings.clone(),
            eureka: settings.eureka.as_ref().map(Eureka::new).transpose()?.map(Arc::new),
            consul: Consul::new(&settings.consul)?,
            kubernetes: Kubernetes::new(&settings.kubernetes)?,
            dns: Dns::new(&settings.dns),
        };
        let sources = carryover.carry("", sources);
        let state = carryover.get_or("", || DiscoveryState {
            current: watch::Sender::new(sources.clone()),
            instances: Feeds::default(),
            addresses: Feeds::default(),
            catalog: Feeds::default(),
            routed: Feeds::default(),
            registrar: Registrar::default(),
        });
        Ok(Arc::new(Self { sources, state }))
    }

    /// Subscribes to a service's instances. As with the other feeds, call it on the main runtime
    /// once the generation is active. Subscribers to the same service share one feed.
    pub(crate) fn instances(&self, of: &Discover) -> Feed<Instance> {
        let catalog = matches!(of.source, EndpointSource::Eureka(_)).then(|| self.catalog());
        let source = of.source.clone();
        self.state.instances.get(of, of, self.activate(), move |sources, publisher| {
            sources.follow(source.clone(), catalog.clone(), publisher)
        })
    }

    /// The sorted addresses of a host name in `endpoints`. Empty if it has never been resolved.
    pub(crate) fn addresses(&self, host: &str) -> Feed<IpAddr> {
        let (host, label) = (host.to_owned(), format!("host {host}"));
        self.state.addresses.get(&host.clone(), label, self.activate(), move |sources, feed| {
            let host = host.clone();
            async move { sources.dns.follow_host(&host, feed).await }
        })
    }

    /// The services that are to have a route each, by the registry's name for them.
    pub(crate) fn services(&self) -> Feed<(String, Discover)> {
        let catalog = self.catalog();
        self.state.routed.get(&(), "eureka routes", self.activate(), move |sources, feed| {
            eureka::follow_routed(sources.eureka.clone(), catalog.clone(), feed)
        })
    }

    /// Registers the gateway with Eureka, if configured. Called whenever a generation starts
    /// serving.
    pub(crate) fn announce(&self, listeners: &[(SocketAddr, Scheme)]) {
        self.activate();
        self.state.registrar.announce(self.sources.eureka.as_ref(), listeners.first());
    }

    /// Deregisters the gateway, within a bounded time.
    pub(crate) async fn withdraw(&self) {
        self.state.registrar.withdraw().await;
    }

    fn catalog(&self) -> Feed<Service> {
        self.state.catalog.get(&(), "eureka", self.activate(), |sources, mut feed| async move {
            match &sources.eureka {
                Some(eureka) => eureka.follow(feed).await,
                None => feed.publish(Vec::new()),
            }
        })
    }

    /// Switches every feed to these sources, unless a later generation has installed its own.
    fn activate(&self) -> &watch::Sender<Arc<Sources>> {
        self.state.current.send_if_modified(|current| {
            let is_later = self.sources.version > current.version;
            if is_later {
                *current = self.sources.clone();
            }
            is_later
        });
        &self.state.current
    }
}

impl Inherit for Sources {
    fn inherit(mut self, served: &Arc<Self>) -> Arc<Self> {
        if self.is_same_as(served) {
            return served.clone();
        }
        let eureka = self.eureka.as_mut().and_then(Arc::get_mut);
        if let Some((eureka, served)) = eureka.zip(served.eureka.as_deref()) {
            eureka.continue_grace_of(served);
        }
        Arc::new(Self { version: served.version + 1, ..self })
    }
}

impl Sources {
    fn is_same_as(&self, other: &Self) -> bool {
        let mut eurekas = self.eureka.iter().zip(&other.eureka);
        self.settings == other.settings
            && eurekas.all(|(ours, theirs)| ours.reaches_the_same_as(theirs))
            && self.consul.client.trusts_the_same_as(&other.consul.client)
            && self.kubernetes.client.trusts_the_same_as(&other.kubernetes.client)
    }

    async fn follow(
        self: Arc<Self>,
        source: EndpointSource,
        catalog: Option<Feed<Service>>,
        feed: Publisher<Instance>,
    ) {
        match source {
            EndpointSource::Eureka(name) => {
                if let Some(catalog) = catalog {
                    eureka::follow_service(&name, catalog, feed).await;
                }
            }
            EndpointSource::Consul(service) => self.consul.follow(&service, feed).await,
            EndpointSource::Kubernetes(service) => self.kubernetes.follow(&service, feed).await,
            EndpointSource::Dns { name, port, tls } => {
                self.dns.follow_name(&name, port, tls, feed).await
            }
            EndpointSource::Srv { name, tls } => self.dns.follow_srv(&name, tls, feed).await,
        }
    }
}
