//! `mirror`: sends a copy of a request to another upstream, and throws the answer away.
//!
//! Wherever its entry is listed, the copy is of the request as it leaves the last filter, so a
//! refused request is never mirrored. The real request waits for nothing: its body is copied as it
//! streams past, and the copy is sent by a task of its own once it is whole.

mod recording;

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderName;
use http_body_util::BodyExt;
use schemars::JsonSchema;
use scopeguard::ScopeGuard;
use serde::Deserialize;

use super::settings::List;
use crate::chain::{self, Context, Filter, Hook, Interests};
use crate::config::{ByteSize, ConfigError, Header, Located, Percentage, Settings, unknown_name};
use crate::exchange::{
    Attributes, Exchange, ExchangeCell, RequestHead, TryLog, Verdict, credential_guess,
};
use crate::runtime::descriptors;
use crate::runtime::fair_share::{FairLimit, Owner};
use crate::sandbox::Services;
use crate::telemetry::log;
use crate::telemetry::metrics::{Counter, Report};
use crate::upstream::{Call, Payload, Upstream};

/// The copies under way share these units: one each, and one more for each `UNIT_BYTES` of body.
const UNITS: usize = 512;
const UNIT_BYTES: usize = 64 << 10;
/// For a copy's whole call, whatever its upstream's timeouts are.
const LONGEST: Duration = Duration::from_secs(30);

static UNDER_WAY: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(UNITS));
static SKIPPED_FOR_BODY: Counter = Counter::new();
static SKIPPED_FOR_ROOM: Counter = Counter::new();

/// Sends a copy of each request to another upstream, and throws its answer away.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Keys {
    /// The name of an `[upstreams.NAME]`. Required.
    upstream: Located<String>,
    /// The share of the requests. Default: 100.
    #[serde(default = "all", with = "Percentage::<0>")]
    percent: f64,
    /// Send the client's tokens, cookies and keys too. Default: false.
    #[serde(default)]
    credentials: bool,
    /// Further headers that the copy does not get.
    #[serde(default)]
    drop_headers: List<Header>,
    /// A request with a longer body is not mirrored. At most 8MiB. Default: 1MiB.
    #[serde(default = "one_mib", with = "ByteSize::<0, { 8 << 20 }>")]
    max_body: usize,
}

struct Mirror {
    keys: Keys,
    upstream: Arc<Upstream>,
}

/// The filter only notes that its mirror gets this request.
struct MirrorFilter(Arc<Mirror>);

#[derive(Default)]
pub(crate) struct ChosenMirrors(Vec<Arc<Mirror>>);

/// A request's copy, without its body.
struct Duplicate {
    upstream: Arc<Upstream>,
    head: RequestHead,
    attributes: Attributes,
    client_ip: IpAddr,
    owner: Owner,
}

fn all() -> f64 {
    100.0
}

fn one_mib() -> usize {
    1 << 20
}

pub(super) fn build(
    settings: &Settings,
    services: &Services,
) -> Result<Arc<dyn Filter>, ConfigError> {
    let keys: Keys = settings.read()?;
    let name = &keys.upstream;
    if name.contains("://") {
        let error = name.location.error("upstream: expected a name, not a URL");
        return Err(error.with_fix("add [upstreams.NAME] with this URL in its endpoints"));
    }
    let unknown = || unknown_name("upstream", name, services.upstreams.keys().map(|it| &**it));
    let upstream = services.upstreams.get(name.as_str()).ok_or_else(unknown)?.clone();
    if upstream.publisher.is_some() {
        return Err(name.location.error("an upstream with rabbitmq cannot be a mirror"));
    }
    Ok(Arc::new(MirrorFilter(Arc::new(Mirror { keys, upstream }))))
}

pub(crate) fn report(report: &mut Report) {
    let help = "Requests that were to be mirrored and were not.";
    for (reason, count) in [("body", SKIPPED_FOR_BODY.get()), ("busy", SKIPPED_FOR_ROOM.get())] {
        report.counter("gatewright_mirror_skipped_total", help, &[("reason", reason)], count);
    }
}

impl Filter for MirrorFilter {
    fn call<'a>(
        &'a self,
        _: Hook,
        exchange: &'a mut ExchangeCell,
        mut context: Context<'a>,
    ) -> chain::Call<'a> {
        if fastrand::f64() * 100.0 < self.0.keys.percent && !exchange.facts.asks_for_websocket {
            let mut chosen: ChosenMirrors = context.take_shared().unwrap_or_default();
            chosen.0.push(self.0.clone());
            context.set_shared(chosen);
        }
        chain::Call::Done(Ok(Verdict::Proceed))
    }

    fn interests(&self) -> Interests {
        Interests::NONE
    }
}

impl ChosenMirrors {
    /// Called when the request is about to go to its own upstream.
    pub(crate) fn send(self, exchange: &mut Exchange) {
        let account = exchange.account().clone();
        for mirror in self.0 {
            let copy = Duplicate {
                upstream: mirror.upstream.clone(),
                head: mirror.keys.head_from(&exchange.request.head),
                attributes: exchange.attributes.clone(),
                client_ip: exchange.facts.client_ip,
                owner: exchange.owner(),
            };
            let copy = scopeguard::guard(copy, |_| SKIPPED_FOR_BODY.add(1));
            let send = move |body| drop(tokio::spawn(ScopeGuard::into_inner(copy).send(body)));
            recording::start(
                &mut exchange.request.body,
                mirror.keys.max_body as u64,
                &account,
                send,
            );
        }
    }
}

impl Keys {
    fn head_from(&self, real: &RequestHead) -> RequestHead {
        let is_dropped = |name: &HeaderName, value| {
            self.drop_headers.iter().any(|listed| listed.0 == *name)
                || !self.credentials && credential_guess::is_header(name, value)
        };
        let kept = real.headers.iter().filter(|(name, value)| !is_dropped(name, *value));
        let headers = kept.map(|(name, value)| (name.clone(), value.clone())).collect();
        let (method, target) = (real.method.clone(), real.target.clone());
        let mut head = RequestHead { method, target, headers, keep_host: real.keep_host };
        if let Some(query) = real.target.query().filter(|_| !self.credentials) {
            let kept = Vec::from_iter(query.split('&').filter(|it| !is_credential(it))).join("&");
            // A part of a valid query is valid.
            let _ = head.set_query(Some(&*kept).filter(|kept| !kept.is_empty()));
        }
        head
    }
}

fn is_credential(parameter: &str) -> bool {
    let mut decoded = form_urlencoded::parse(parameter.as_bytes());
    credential_guess::is_parameter(parameter)
        || decoded.any(|(name, _)| credential_guess::names_a_credential(&name.to_ascii_lowercase()))
}

impl Duplicate {
    async fn send(self, body: Bytes) {
        let room = UNDER_WAY.acquire(self.owner, 1 + body.len() / UNIT_BYTES);
        // Real requests need the descriptors that are left.
        let Some(room) = room.filter(|_| !descriptors::are_scarce()) else {
            return SKIPPED_FOR_ROOM.add(1);
        };
        let Self { upstream, head, attributes, client_ip, .. } = &self;
        let calling = async {
            let (call, payload) = (Call::plain(head, attributes, *client_ip), Payload::whole(body));
            let mut reply =
                upstream.send(upstream.policy(), &call, &payload, &mut TryLog::default()).await?;
            // Reading the answer keeps the connection for the next copy.
            while reply.response.body.frame().await.transpose()?.is_some() {}
            Ok::<_, crate::exchange::Failure>(())
        };
        let cause = tokio::select! {
            called = tokio::time::timeout(LONGEST, calling) => match called {
                Ok(Ok(())) => return,
                Ok(Err(failure)) => failure.to_string(),
                Err(_) => format!("it took longer than {LONGEST:?}"),
            },
            () = room.revoked() => return SKIPPED_FOR_ROOM.add(1),
        };
        log!(Info, "mirrored request failed", upstream = upstream.name, cause = cause);
    }
}
