//! `respond`: answers in the route's place, for the requests that its `when` picks.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::nothing_to_do;
use crate::chain::Filter;
use crate::config::{ConfigError, Respond, RespondTable, Settings};
use crate::exchange::{Exchange, Failure, Response, Verdict};

/// Answers in the route's place. `status` is required.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Keys(RespondTable);

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let Keys(table) = settings.read()?;
    // Require a status: with the default of 200, a refusal would look like a success.
    if !settings.has("status") {
        return Err(nothing_to_do(settings, "respond", "a `status`"));
    }
    Ok(Arc::new(table.check()?))
}

impl Filter for Respond {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let is_refusal = self.status.as_u16() >= 400;
        exchange.facts.reason = is_refusal.then(|| "the entry answers with this status".into());
        let response = Response::local(self.status, self.headers.clone(), self.body.clone());
        Ok(Verdict::Reply(Box::new(response)))
    }
}
