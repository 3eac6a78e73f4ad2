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
    let dates = certificates.iter().map(|it| Certificate {
        file: it.file.to_string(),
        expires_at: format!("{:.0}", it.not_after),
    });
    Json(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        ready: context.process.state.readiness.is_ready(),
        routes: generation.route_count(),
        warnings: warnings.map(|it| context.redact(&it.one_line())).collect(),
        certificates: dates.collect(),
        history,
    })
}
