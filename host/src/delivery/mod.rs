//! The outbox: requests that an upstream could not take, kept until it can.

mod courier;
mod entry;
mod lane;
mod redaction;
mod shelf;
mod stamp;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::courier::Courier;
use self::entry::Parcel;
pub(crate) use self::entry::{Entry, Selection, State};
pub(crate) use self::shelf::Shelf;
pub(crate) use self::stamp::prepare;
use crate::config::{self, Config, Located};
use crate::exchange::{Body, Exchange, Failure, Kind, Response};
use crate::identity::issuers::Issuers;
use crate::state::DataDir;
use crate::telemetry::log;
use crate::upstream::{Upstream, Upstreams, broker};

/// One generation's view of the outbox.
pub(crate) struct Outbox {
    pub(crate) shelf: Arc<Shelf>,
    courier: Arc<Courier>,
    plan: Arc<Plan>,
}

/// What a generation says about delivering.
struct Plan {
    settings: config::outbox::Outbox,
    upstreams: Upstreams,
    defaults: config::Upstream,
}

impl Outbox {
    /// Reads and writes nothing.
    pub(crate) fn load(
        config: &Config,
        folder: &DataDir,
        upstreams: &Upstreams,
        previous: Option<&Self>,
    ) -> Self {
        let courier =
            previous.map_or_else(|| Arc::new(Courier::new(folder)), |it| it.courier.clone());
        let plan = Plan {
            settings: config.outbox.clone(),
            upstreams: upstreams.clone(),
            defaults: config.default_upstream.clone(),
        };
        Self { shelf: courier.shelf.clone(), courier, plan: Arc::new(plan) }
    }

    /// Delivery follows this generation from now on. It goes on across reloads, since a try that
    /// was cut off would have to be repeated.
    pub(crate) fn start(&self) {
        self.courier.plan.store(Some(self.plan.clone()));
        if !self.courier.has_started.swap(true, Relaxed) {
            tokio::spawn(self.courier.clone().run());
        }
    }

    pub(crate) fn body_limit(&self) -> usize {
        self.plan.settings.body_limit
    }

    /// Whether the body is complete, without trailers, and within the limit.
    pub(crate) fn has_room_for(&self, body: &Body) -> bool {
        body.as_whole().is_some() && body.length().is_some_and(|it| it <= self.body_limit() as u64)
    }

    /// Gives the 202 once the request is on the disk.
    pub(crate) async fn keep(
        &self,
        exchange: &Exchange,
        upstream: &str,
        routing_key: Option<String>,
    ) -> Result<Response, Failure> {
        let Exchange { request, facts, .. } = exchange;
        let (id, settings) = (facts.id.as_str(), &self.plan.settings);
        let parcel = Parcel {
            id: id.into(),
            head: redaction::without_credentials(&request.head, settings),
            body: request.body.as_whole().cloned().unwrap_or_default(),
            client_ip: facts.client_ip,
            routing_key,
            tries: 0,
        };
        let kept = self.shelf.add(parcel, upstream, facts.route_id(), settings).await;
        kept.map_err(|cause| {
            Failure::new(Kind::Unavailable, format!("the outbox cannot take it: {cause}"))
        })?;
        log!(
            Info,
            "kept in the outbox",
            route = facts.route_id(),
            request_id = id,
            upstream = upstream
        );
        Ok(broker::accepted(id))
    }
}

impl Plan {
    /// An upstream that was a removed route's URL is made anew, with the default settings.
    fn upstream(&self, name: &str) -> Option<Arc<Upstream>> {
        self.upstreams.get(name).cloned().or_else(|| {
            let url = Located { value: name.into(), location: self.defaults.name.location.clone() };
            let settings = self.defaults.clone().at_url(url).ok()?;
            Upstream::load(&settings, &Issuers::default(), None).ok()
        })
    }
}
