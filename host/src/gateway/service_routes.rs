//! A route for each registered service: `/SERVICE/**`, behind the default filters.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::task::JoinSet;

use super::route::Route;
use crate::client::tls;
use crate::config::discovery::{Discover, Eureka};
use crate::config::{self, Config, ConfigError, Located};
use crate::discovery::Discovery;
use crate::identity::issuers::Issuers;
use crate::matching::path;
use crate::runtime::carryover::{Carryover, Inherit};
use crate::telemetry::log;
use crate::upstream::Upstream;

pub(super) struct ServiceRoutes {
    lower_case: bool,
    /// The index of the first enabled route that comes after these.
    before: usize,
    eureka: Option<Eureka>,
    defaults: config::Upstream,
    /// The route for unmatched requests. Service routes share its chain of default filters.
    unmatched: Arc<Route>,
    /// By the path's first segment.
    table: ArcSwap<HashMap<String, Service>>,
}

#[derive(Clone)]
struct Service {
    name: String,
    discover: Discover,
    upstream: Arc<Upstream>,
    route: Arc<Route>,
}

impl ServiceRoutes {
    /// None unless the file asks for them. It starts with the services that are served now.
    pub(super) fn load(
        config: &Config,
        unmatched: &Arc<Route>,
        carryover: &Carryover,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        let Some(settings) = config.discovery.service_routes() else { return Ok(None) };
        let earlier =
            config.routes.iter().take_while(|it| Some(&*it.id) != settings.before.as_ref());
        let routes = Self {
            lower_case: settings.lower_case,
            before: earlier.filter(|route| route.enabled).count(),
            eureka: config.discovery.eureka.clone(),
            defaults: config.default_upstream.clone(),
            unmatched: unmatched.clone(),
            table: ArcSwap::default(),
        };
        // Even with no service known yet, a change to these files must cause a reload.
        tls::Snapshot::of(&routes.defaults.tls);
        let known = carryover.served::<Self>("").map(|it| it.table.load_full()).unwrap_or_default();
        let renewed = known.values().filter(|it| routes.is_wanted(&it.name)).map(|it| {
            let service = routes.service(&it.name, &it.discover, Some(it))?;
            Ok((routes.segment(&it.name), service))
        });
        routes.table.store(Arc::new(renewed.collect::<Result<_, ConfigError>>()?));
        Ok(Some(carryover.keep("", Arc::new(routes))))
    }

    pub(super) fn find(&self, path: &str) -> Option<Arc<Route>> {
        let path = path::normalize(path);
        Some(self.table.load().get(path.split('/').nth(1)?)?.route.clone())
    }

    /// Whether a service has this path, and comes before the file's route of this index.
    pub(super) fn wins_over(&self, index: usize, path: &str) -> bool {
        index >= self.before && self.find(path).is_some()
    }

    pub(super) fn upstreams(&self) -> Vec<Arc<Upstream>> {
        self.table.load().values().map(|service| service.upstream.clone()).collect()
    }

    pub(super) fn routes(&self) -> Vec<Arc<Route>> {
        self.table.load().values().map(|service| service.route.clone()).collect()
    }

    /// Keeps the table in sync with the registry. It subscribes when called, not when first polled.
    pub(super) fn follow(self: Arc<Self>, discovery: Arc<Discovery>) -> impl Future<Output = ()> {
        let mut feed = discovery.services();
        let mut background = HashMap::new();
        self.start_new(&discovery, &mut background);
        async move {
            loop {
                let registered = feed.borrow_and_update().clone();
                if let Some(registered) = registered {
                    self.replace(&registered);
                    self.start_new(&discovery, &mut background);
                }
                if feed.changed().await.is_err() {
                    // Stay pending, because returning would drop `background` and stop the known
                    // services' tasks.
                    return std::future::pending().await;
                }
            }
        }
    }

    fn replace(&self, registered: &[(String, Discover)]) {
        let known = self.table.load_full();
        let entry = |(name, discover): &(String, Discover)| {
            let segment = self.segment(name);
            let same = known.get(&segment).filter(|it| it.discover == *discover).cloned();
            let service = same.map_or_else(|| self.service(name, discover, None), Ok);
            let complain = |error: &ConfigError| {
                log!(Warn, "a service gets no route", service = name, cause = error.one_line());
            };
            Some((segment, service.inspect_err(complain).ok()?))
        };
        let wanted = registered.iter().filter(|(name, _)| self.is_wanted(name));
        self.table.store(Arc::new(wanted.filter_map(entry).collect()));
    }

    /// Makes `background` hold the background work of the table's upstreams, and of no others.
    fn start_new(
        &self,
        discovery: &Discovery,
        background: &mut HashMap<String, (Service, JoinSet<()>)>,
    ) {
        let table = self.table.load();
        background.retain(|segment, (running, _)| {
            table.get(segment).is_some_and(|it| Arc::ptr_eq(&it.upstream, &running.upstream))
        });
        for (segment, service) in table.iter() {
            background.entry(segment.clone()).or_insert_with(|| {
                let mut tasks = JoinSet::new();
                service.upstream.start(discovery, &mut tasks);
                (service.clone(), tasks)
            });
        }
    }

    /// Whether the file wants a route for this service. Just after a reload, the registry's list
    /// may still reflect the old file.
    fn is_wanted(&self, name: &str) -> bool {
        self.eureka.as_ref().is_some_and(|eureka| eureka.has_route_for(name))
    }

    fn segment(&self, name: &str) -> String {
        if self.lower_case { name.to_lowercase() } else { name.to_owned() }
    }

    fn service(
        &self,
        name: &str,
        discover: &Discover,
        served: Option<&Service>,
    ) -> Result<Service, ConfigError> {
        let location = &self.defaults.name.location;
        let settings = config::Upstream {
            // The colon prevents a clash, since a declared upstream's name cannot have one.
            name: Located {
                value: format!("service:{}", name.to_lowercase()),
                location: location.clone(),
            },
            discover: Some(Located { value: discover.clone(), location: location.clone() }),
            ..self.defaults.clone()
        };
        let upstream = Upstream::new(&settings, &Issuers::default())?;
        let (upstream, metrics) = match served {
            Some(served) => (upstream.inherit(&served.upstream), served.route.metrics.clone()),
            None => (Arc::new(upstream), Arc::default()),
        };
        let route = Arc::new(self.unmatched.for_service(name, upstream.clone(), metrics));
        Ok(Service { name: name.into(), discover: discover.clone(), upstream, route })
    }
}
