//! What is being served, and how the last reload went.

use axum::Json;
use axum::extract::State;
use http::Method;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::history::History;
use super::operation::Operation;

pub(crate) const PATH: &str = "/api/v1/status";

#[derive(Serialize, JsonSchema, Deserialize)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) ready: bool,
    pub(crate) routes: usize,
    pub(crate) warnings: Vec<String>,
    pub(crate) certificates: Vec<Certificate>,
    #[serde(flatten)]
    pub(crate) history: History,
}

#[derive(Serialize, JsonSchema, Deserialize)]
pub(crate) struct Certificate {
    pub(crate) file: String,
    #[schemars(extend("format" = "date-time"))]
    pub(crate) expires_at: String,
}

pub(super) fn operations() -> Vec<Operation> {
    let operation = Operation::new(Method::GET, PATH, "getStatus", status)
        .summary("What is being served, and how the last reload went")
        .answers::<Status>(200, "The status");
    vec![operation]
}

async fn status(State(context): State<Context>) -> Json<Status> {
    let generation = context.generation();
    let history = context.process.history.lock().clone();
    let certificates = context.process.certificates.load_full();
    let warnings = generation.warnings.iter().cloned().chain(certificates.warnings());
    let acme = &context.process.state.acme;
    let failed_orders = acme
        .standings()
        .into_iter()
        .filter_map(|it| Some(format!("no new certificate for {}: {}", it.domain, it.failure?)));
    let warnings = warnings.map(|it| it.one_line()).chain(failed_orders);
    let dates = certificates
        .validities(acme)
        .into_iter()
        .map(|(file, (_, not_after))| Certificate { file, expires_at: format!("{not_after:.0}") });
    Json(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        ready: context.process.state.readiness.is_ready(),
        routes: generation.route_count(),
        warnings: warnings.map(|it| context.redact(&it)).collect(),
        certificates: dates.collect(),
        history,
    })
}
