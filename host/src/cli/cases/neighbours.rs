//! The two filters that stand before and after the one under test.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::client::Headers;
use super::stubs::{BACKEND, Inbox, Received};
use crate::chain::Filter;
use crate::exchange::{
    Attributes, Caller, Credential, Exchange, Failure, Kind, RouteFacts, Validity, Verdict,
};

/// What filters earlier on the route would have done to the request.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct EarlierFilters {
    attributes: GivenAttributes,
    headers: Headers,
    /// Of the token by which they have named the caller.
    claims: Option<Map<String, Value>>,
    /// Path parameters, beside those of the route's `match`.
    params: BTreeMap<String, String>,
}

/// What filters later on the route would have done by the time that there is a response.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct LaterFilters {
    attributes: GivenAttributes,
}

/// Those claims as JSON.
struct GivenToken(String);

impl Credential for GivenToken {
    fn validity<'a>(&'a self, _: &'a Arc<RouteFacts>) -> BoxFuture<'a, Validity> {
        Box::pin(std::future::ready(Validity::Valid))
    }

    fn claims(&self) -> Option<&str> {
        Some(&self.0)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(try_from = "BTreeMap<String, String>")]
struct GivenAttributes(Attributes);

impl TryFrom<BTreeMap<String, String>> for GivenAttributes {
    type Error = &'static str;

    fn try_from(written: BTreeMap<String, String>) -> Result<Self, Self::Error> {
        let mut attributes = Attributes::default();
        for (name, value) in written {
            attributes.set(name.into(), value)?;
        }
        Ok(Self(attributes))
    }
}

/// Plays the earlier filters, and sees the attributes on the way back.
#[derive(Default)]
pub(super) struct Before {
    pub(super) earlier: EarlierFilters,
    /// None until a request has come this far.
    pub(super) attributes_seen: Mutex<Option<Attributes>>,
}

impl Filter for Before {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        exchange.attributes = self.earlier.attributes.0.clone();
        if let Some(claims) = self.earlier.claims.clone().map(Value::Object) {
            for (attribute, claim) in [(Caller::SUBJECT, "sub"), (Caller::ISSUER, "iss")] {
                claims[claim]
                    .as_str()
                    .into_iter()
                    .for_each(|it| exchange.attributes.set_own(attribute, it.into()));
            }
            exchange.caller_credential = Some(Arc::new(GivenToken(claims.to_string())));
        }
        *self.attributes_seen.lock() = Some(Attributes::default());
        exchange.request.head.headers.extend(self.earlier.headers.0.clone());
        let params =
            self.earlier.params.iter().map(|(name, value)| (name.as_str().into(), value.clone()));
        exchange.facts.captures.extend(params);
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        *self.attributes_seen.lock() = Some(exchange.attributes.clone());
        Ok(())
    }
}

/// Tells the forwarded request from the filter's own calls, which may go to the same upstream.
pub(super) struct After {
    inbox: Inbox,
    later: LaterFilters,
    /// Where the request was let through to, and how many calls had been made by then.
    passed: Mutex<Option<(String, usize)>>,
}

impl After {
    pub(super) fn new(inbox: Inbox, later: LaterFilters) -> Self {
        Self { inbox, later, passed: Mutex::default() }
    }

    /// The forwarded request and the filter's calls, since this was last asked.
    pub(super) fn take_received(&self) -> (Option<Received>, Vec<Received>) {
        let mut calls = std::mem::take(&mut *self.inbox.lock());
        let forwarded = self.passed.lock().take().and_then(|(upstream, earlier)| {
            (earlier..calls.len()).find(|index| calls[*index].upstream == upstream)
        });
        (forwarded.map(|index| calls.remove(index)), calls)
    }
}

impl Filter for After {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let upstream = exchange.chosen_upstream.as_deref().unwrap_or(BACKEND).to_owned();
        *self.passed.lock() = Some((upstream, self.inbox.lock().len()));
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        for (name, value) in self.later.attributes.0.iter() {
            let set = exchange.attributes.set(name.to_owned().into(), value.into());
            set.map_err(|cause| Failure::new(Kind::FilterFailed, cause))?;
        }
        Ok(())
    }
}
