//! Costs what it costs to enter a sandbox and to leave it.

use gatewright_sdk::prelude::*;

#[derive(serde::Deserialize)]
struct Empty {}

#[filter]
impl Filter for Empty {
    fn on_request(&self, _: &Exchange) -> Result<Verdict> {
        Ok(Verdict::Proceed)
    }
}
