//! `ip-filter`: admits or refuses clients by their address.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::{List, nothing_to_do};
use crate::chain::Filter;
use crate::config::{ConfigError, Settings};
use crate::exchange::{Exchange, Failure, Kind, Verdict};
use crate::matching::Network;

/// Answers 403 by the client's address.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct IpFilter {
    /// Only these addresses and ranges pass.
    #[schemars(with = "Vec<String>")]
    allow: List<Network>,
    /// These addresses and ranges never pass.
    #[schemars(with = "Vec<String>")]
    deny: List<Network>,
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    let filter: IpFilter = settings.read()?;
    if filter.allow.is_empty() && filter.deny.is_empty() {
        return Err(nothing_to_do(settings, "ip-filter", "`allow` or `deny`"));
    }
    Ok(Arc::new(filter))
}

impl Filter for IpFilter {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let client = exchange.facts.client_ip;
        let is_in = |networks: &[Network]| networks.iter().any(|it| it.contains(client));
        let fault = if is_in(&self.deny) {
            "in `deny`"
        } else if !self.allow.is_empty() && !is_in(&self.allow) {
            "not in `allow`"
        } else {
            return Ok(Verdict::Proceed);
        };
        Err(Failure::new(Kind::Forbidden, format!("the client {client} is {fault} (ip-filter)")))
    }
}
