//! Handing the listeners to a new binary.

use axum::Json;
use axum::extract::State;
use http::{Method, StatusCode};
use tokio::sync::oneshot;

use super::context::{Context, Successor};
use super::operation::Operation;
use super::problem::Problem;

pub(crate) const PATH: &str = "/api/v1/upgrade";

pub(super) fn operations() -> Vec<Operation> {
    let operation = Operation::new(Method::POST, PATH, "upgrade", upgrade)
        .summary("Hand the listeners to the binary that is now on disk, and wait until it serves")
        .answers::<Successor>(200, "The new process serves, and this one is finishing its requests")
        .fails(422, "The new process did not start, and this one serves on")
        .fails(503, "The gateway is stopping");
    vec![operation]
}

async fn upgrade(State(context): State<Context>) -> Result<Json<Successor>, Problem> {
    let (answer, outcome) = oneshot::channel();
    // If nobody takes it, it is dropped, which the wait for the outcome reports.
    let _ = context.process.upgrades.send(answer).await;
    outcome
        .await
        .map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping"))?
        .map(Json)
        .map_err(|cause| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, cause))
}
