//! The outbox: stores requests that an upstream could not take, and delivers them later.

mod attempt;
mod clock;
mod delivery;
mod encryption;
mod entry;
mod sender;
mod sequence;
mod stamp;
mod store;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::Method;

use self::encryption::KeySource;
use self::entry::StoredRequest;
pub(crate) use self::entry::{Entry, Selection, State, Totals};
use self::sender::OutboxSender;
pub(crate) use self::stamp::prepare;
use self::store::NewEntry;
pub(crate) use self::store::OutboxStore;
use crate::config::policy::Timeouts;
use crate::config::{self, Action, Config, Located};
use crate::exchange::{Exchange, Failure, Kind, Response};
use crate::identity::issuers::Issuers;
use crate::runtime::carryover::Carryover;
use crate::state::DataDir;
use crate::telemetry::log;
use crate::upstream::{Call, Upstream, Upstreams, broker};

/// One generation's view of the outbox.
pub(crate) struct Outbox {
    pub(crate) store: Arc<OutboxStore>,
    sender: Arc<OutboxSender>,
    plan: Arc<Plan>,
}

/// One generation's settings and upstreams for delivery.
struct Plan {
    settings: config::outbox::Outbox,
    keys: Arc<KeySource>,
    upstreams: Upstreams,
    defaults: config::Upstream,
    /// The timeout overrides of routes with a fallback, by route id and upstream name.
    timeouts: HashMap<(String, String), Timeouts>,
}

impl Outbox {
    /// Reads and writes nothing.
    pub(crate) fn load(
        config: &Config,
        folder: &DataDir,
        upstreams: &Upstreams,
        carryover: &Carryover,
    ) -> Self {
        let sender = carryover.get_or("", || OutboxSender::new(folder));
        let plan = Plan {
            settings: config.outbox.clone(),
            keys: Arc::new(KeySource::new(&config.outbox.secret, folder)),
            upstreams: upstreams.clone(),
            defaults: config.default_upstream.clone(),
            timeouts: timeouts_of_routes(config),
        };
        Self { store: sender.store.clone(), sender, plan: Arc::new(plan) }
    }

    /// Switches delivery to this generation's settings. The sender keeps running across reloads,
    /// since an interrupted attempt would have to be repeated.
    pub(crate) fn start(&self) {
        self.sender.plan.store(Some(self.plan.clone()));
        if !self.sender.has_started.swap(true, Relaxed) {
            tokio::spawn(self.sender.clone().run());
        }
    }

    pub(crate) fn body_limit(&self) -> usize {
        self.plan.settings.body_limit
    }

    /// Whether the request can be stored and replayed. Its body must be complete, within the limit
    /// and without trailers. It must not rely on a connection's login, such as NTLM.
    pub(crate) fn can_keep(&self, exchange: &Exchange, upstream: &Upstream) -> bool {
        let body = &exchange.request.body;
        body.as_whole().is_some()
            && body.length().is_some_and(|length| length <= self.body_limit() as u64)
            && !upstream.uses_connection_login(&Call::of(exchange))
    }

    /// A cheap test that lets nearly every request skip `has_earlier`.
    pub(crate) fn may_have_earlier(&self, method: &Method) -> bool {
        sequence::is_ordered(method) && self.store.may_have_sequences()
    }

    /// Whether a pending entry must be delivered before this request. If the outbox file has never
    /// been readable, only routes that use the outbox get an error.
    pub(crate) async fn has_earlier(
        &self,
        exchange: &Exchange,
        uses_outbox: bool,
    ) -> Result<bool, Failure> {
        let Some(sequence) = sequence::of(exchange) else { return Ok(false) };
        match self.store.has_pending(sequence).await {
            Err(_) if !uses_outbox && !self.store.knows_sequences() => Ok(false),
            found => found.map_err(|cause| {
                let cause = format!("the outbox may have an earlier write to this URL: {cause}");
                Failure::new(Kind::Unavailable, cause)
            }),
        }
    }

    /// Stores the request, and returns the 202 response once it is on disk.
    pub(crate) async fn keep(
        &self,
        exchange: &Exchange,
        upstream: &Upstream,
        routing_key: Option<String>,
    ) -> Result<Response, Failure> {
        let Exchange { request, facts, .. } = exchange;
        let (id, settings) = (facts.id.as_str(), &self.plan.settings);
        let mut head = request.head.clone();
        for name in settings.drop_headers.iter().chain(upstream.credential_header()) {
            head.headers.remove(name);
        }
        let stored = StoredRequest {
            head,
            body: request.body.as_whole().cloned().unwrap_or_default(),
            client_ip: facts.client_ip,
            routing_key,
            affinity: upstream.affinity(&Call::of(exchange)),
        };
        let entry = NewEntry {
            id: id.into(),
            route: facts.route_id().into(),
            upstream: upstream.name.to_string(),
            client: exchange.caller().client_id(),
            sequence: sequence::of(exchange),
            request: stored,
        };
        let kept = self.store.add(entry, settings, self.plan.keys.clone()).await;
        kept.map_err(|cause| {
            Failure::new(Kind::Unavailable, format!("the outbox cannot take it: {cause}"))
        })?;
        log!(
            Info,
            "kept in the outbox",
            route = facts.route_id(),
            request_id = id,
            upstream = upstream.name
        );
        Ok(broker::accepted(id))
    }
}

impl Plan {
    /// Finds an upstream by name. If the name is the URL of a route that has since been removed, an
    /// upstream is created for it with the default settings.
    fn upstream(&self, name: &str) -> Option<Arc<Upstream>> {
        self.upstreams.get(name).cloned().or_else(|| {
            let url = Located { value: name.into(), location: self.defaults.name.location.clone() };
            let mut settings = self.defaults.clone().at_url(url).ok()?;
            // This upstream is never started, so its health checks would not run.
            settings.health_check = None;
            Upstream::new(&settings, &Issuers::default()).ok().map(Arc::new)
        })
    }

    fn route_timeouts(&self, route: &str, upstream: &Upstream) -> Option<&Timeouts> {
        self.timeouts.get(&(route.into(), upstream.name.to_string()))
    }
}

fn timeouts_of_routes(config: &Config) -> HashMap<(String, String), Timeouts> {
    let mut timeouts = HashMap::new();
    for route in config.routes.iter().filter(|route| route.fallback.is_some()) {
        let Action::Upstream(targets) = &route.action else { continue };
        timeouts.extend(targets.iter().filter_map(|target| {
            let own = target.overridden.as_ref()?.policy.timeouts;
            Some(((route.id.value.clone(), target.name.value.clone()), own))
        }));
    }
    timeouts
}
