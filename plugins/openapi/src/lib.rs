//! Validates requests against an OpenAPI 3.0 or 3.1 document.

mod api;
mod body;
mod dialect;
mod document;
mod json;
mod media_type;
mod operation;
mod parameter;
mod paths;
mod pattern;
mod refusal;
mod schemas;
mod shape;
#[cfg(test)]
mod tests;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::api::Api;

/// Answers 404, 405, 415 or 400 to a request that an OpenAPI document does not allow.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// The document's text in YAML or JSON, such as "${file:openapi.yaml}". Required.
    spec: String,
    /// What stands before the document's paths. Default: the paths of its `servers`, or nothing.
    base_path: Option<String>,
}

struct OpenApi(Api);

#[filter]
impl Filter for OpenApi {
    fn configure(Settings { spec, base_path }: Settings) -> Result<Self> {
        if base_path.as_ref().is_some_and(|it| !it.starts_with('/') || it.contains(['{', '*'])) {
            return Err(Error::setting(
                "base-path",
                r#"expected a fixed path, such as "/v1" or "/""#,
            ));
        }
        Api::new(&spec, base_path.as_deref()).map(Self).context("spec")
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        match self.0.check(exchange) {
            Ok(()) => Ok(Verdict::Proceed),
            Err(refusal) => refusal.into_verdict(exchange),
        }
    }
}
