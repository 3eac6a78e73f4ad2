//! `set-status`: gives the upstream's answer another status.

use std::sync::Arc;

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::chain::Filter;
use crate::config::{ConfigError, Located, Settings, final_status};
use crate::exchange::{Body, Exchange, Failure, Part, ResponseSource, Side};

/// Replaces the status of the upstream's answer.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Keys {
    /// From 200 to 599. Required.
    status: Located<i64>,
}

struct SetStatus(StatusCode);

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let Keys { status } = settings.read()?;
    Ok(Arc::new(SetStatus(final_status(&status)?)))
}

impl Filter for SetStatus {
    fn on_response(&self, exchange: &mut Exchange) -> Result<(), Failure> {
        // A refusal or a gateway error must not come to look like a success.
        if let Some(response) = &mut exchange.response
            && matches!(response.source, ResponseSource::Upstream)
        {
            response.status = self.0;
            exchange.trail.note(Part::Other, "status");
            if self.0 == StatusCode::RESET_CONTENT {
                exchange.replace_body(Side::Response, Body::default());
            }
        }
        Ok(())
    }
}
