//! A kept request as the admin API gives it.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Record;
use crate::config::Location;
use crate::exchange::{Ending, Try};
use crate::upstream::shown_address;

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct RequestTrail {
    pub(crate) id: String,
    /// When it arrived.
    #[schemars(extend("format" = "date-time"))]
    pub(crate) at: String,
    pub(crate) method: String,
    /// As it arrived, without the query.
    pub(crate) path: String,
    pub(crate) route: Option<String>,
    /// Null if the client left before there was a response.
    pub(crate) status: Option<u16>,
    pub(crate) grpc_status: Option<u64>,
    #[schemars(extend("enum" = ["completed", "client-left", "aborted"]))]
    pub(crate) outcome: String,
    /// Until the response's head, or until the client left.
    pub(crate) response_ms: f64,
    /// Until the last byte.
    pub(crate) duration_ms: f64,
    pub(crate) filters_ms: f64,
    pub(crate) upstream_ms: Option<f64>,
    pub(crate) client_ip: String,
    pub(crate) consumer: Option<String>,
    pub(crate) issuer: Option<String>,
    pub(crate) subject: Option<String>,
    pub(crate) trace_id: Option<String>,
    /// A filter's id, or `gateway`. Null if the answer is the upstream's.
    pub(crate) refused_by: Option<String>,
    pub(crate) reason: Option<String>,
    pub(crate) fallback: bool,
    pub(crate) from_cache: bool,
    /// In the order of their start.
    pub(crate) steps: Vec<Step>,
    /// Only those that a tail has asked for.
    pub(crate) headers: BTreeMap<String, String>,
}

/// A filter's hook, or an attempt at an upstream.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "TrailStep")]
pub(crate) struct Step {
    /// The filter's id, or the upstream's name.
    pub(crate) name: String,
    /// Null for an attempt.
    pub(crate) hook: Option<String>,
    /// An attempt's endpoint.
    pub(crate) address: Option<String>,
    /// `proceeded`, `skipped`, `answered`, `refused`, `failed`, `ignored` or `unfinished`. For an attempt
    /// that was answered, the status.
    pub(crate) verdict: String,
    pub(crate) reason: Option<String>,
    /// Since the request arrived.
    pub(crate) start_ms: f64,
    pub(crate) duration_ms: f64,
    /// Such as `path`, `request header x-tenant` or `attribute consumer`.
    pub(crate) changed: Vec<String>,
}

impl Record {
    /// `document` is the whole configuration, whose variables' values are hidden.
    pub(crate) fn view(&self, document: &Location) -> RequestTrail {
        let shown = |text: Option<&str>| text.map(|text| document.redact(text));
        let attempts = self.tries.iter().map(|it| self.attempt(it, document));
        let mut steps = Vec::from_iter(self.hooks(document).chain(attempts));
        steps.sort_by(|one, other| one.start_ms.total_cmp(&other.start_ms));
        let [consumer, issuer, subject] = self.caller.each_ref().map(|name| shown(name.as_deref()));
        let duration_ms = self.ms_until(self.ended);
        RequestTrail {
            id: self.id.as_str().into(),
            at: format!("{:.3}", jiff::Timestamp::try_from(self.arrived).unwrap_or_default()),
            method: self.method.to_string(),
            path: document.redact(&self.path),
            route: self.route.as_ref().map(|route| route.shown_id.clone()),
            status: self.answer.map(|answer| answer.status.as_u16()),
            grpc_status: self.grpc_status,
            outcome: self.outcome.name().into(),
            response_ms: self.answer.map_or(duration_ms, |answer| ms(answer.took)),
            duration_ms,
            filters_ms: ms(self.trail.time_in_filters(|| self.ended)),
            upstream_ms: self.upstream_time.map(ms),
            client_ip: self.client_ip.to_string(),
            consumer,
            issuer,
            subject,
            trace_id: self.trace_id.as_deref().map(Into::into),
            refused_by: self.refused_by.as_deref().map(Into::into),
            reason: shown(self.reason.as_deref()),
            fallback: self.fell_back,
            from_cache: self.from_cache,
            steps,
            headers: BTreeMap::new(),
        }
    }

    fn hooks(&self, document: &Location) -> impl Iterator<Item = Step> {
        self.trail.runs().filter_map(|(run, reason, changed)| {
            let ended = if run.ending == Ending::Unfinished { self.ended } else { run.ended };
            Some(Step {
                name: self.filters.get(run.step)?.id.clone(),
                hook: Some(run.hook.into()),
                address: None,
                verdict: run.ending.name().into(),
                reason: reason.map(|reason| document.redact(reason)),
                start_ms: self.ms_until(run.began),
                duration_ms: ms(ended.saturating_duration_since(run.began)),
                changed,
            })
        })
    }

    fn attempt(&self, tried: &Try, document: &Location) -> Step {
        let (verdict, reason) = match &tried.outcome {
            Some(Ok(status)) => (status.as_str(), None),
            Some(Err(failure)) => (Ending::Failed.name(), Some(document.redact(&failure.cause))),
            None => (Ending::Unfinished.name(), None),
        };
        Step {
            name: document.redact(tried.upstream.as_deref().unwrap_or_default()),
            hook: None,
            address: tried.address.as_deref().map(|address| shown_address(address, document)),
            verdict: verdict.into(),
            reason,
            start_ms: self.ms_until(tried.began),
            duration_ms: ms(tried
                .ended
                .unwrap_or(self.ended)
                .saturating_duration_since(tried.began)),
            changed: Vec::new(),
        }
    }

    fn ms_until(&self, moment: Instant) -> f64 {
        ms(moment.saturating_duration_since(self.started))
    }
}

fn ms(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}
