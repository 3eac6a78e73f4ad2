//! Takes the place of {{original}}.

use gatewright_sdk::prelude::*;

// The fields are the filter's settings in gateway.toml, where `_` is written `-`.
#[derive(serde::Deserialize, schemars::JsonSchema)]
#[allow(dead_code, reason = "the settings are not read until the filter is written")]
struct Imported {
    // {{fields}}
}

#[filter]
impl Filter for Imported {
    // What the Java does before `chain.filter(…)` goes here, and what follows it in `on_response`.
    // `Ok(Verdict::Proceed)` lets a request through.
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let detail = Some("this filter is not written yet");
        Ok(Reply::problem(exchange, StatusCode::SERVICE_UNAVAILABLE, detail).into())
    }
}
