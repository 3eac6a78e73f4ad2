//! What Spring's probes and tools expect under `/actuator`.

use axum::Json;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::oneshot;

use super::context::Context;
use super::operation::Operation;
use super::problem::Problem;
use crate::config::RouteOverview;

#[derive(Serialize, JsonSchema)]
#[serde(tag = "status", rename_all = "SCREAMING_SNAKE_CASE")]
enum Health {
    Up,
    OutOfService,
}

#[derive(Serialize, JsonSchema)]
struct Info {
    build: Build,
}

#[derive(Serialize, JsonSchema)]
struct Build {
    name: &'static str,
    version: &'static str,
}

pub(super) fn operations() -> Vec<Operation> {
    let probe = |path, id| {
        Operation::new(Method::GET, path, id, readiness)
            .summary("Whether the gateway should be sent requests")
            .without_token()
            .answers::<Health>(200, "It is ready")
            .answers::<Health>(503, "It is stopping")
    };
    vec![
        probe("/actuator/health", "getHealth"),
        probe("/actuator/health/readiness", "getReadiness"),
        Operation::new(Method::GET, "/actuator/health/liveness", "getLiveness", liveness)
            .summary("Whether the process runs")
            .without_token()
            .answers::<Health>(200, "It does, though it may be stopping"),
        Operation::new(Method::GET, "/actuator/info", "getInfo", info)
            .summary("The gateway's version")
            .without_token()
            .answers::<Info>(200, "The build"),
        Operation::new(Method::GET, "/actuator/gateway/routes", "listRoutes", routes)
            .summary("The file's enabled routes")
            .answers::<Vec<RouteOverview>>(200, "In the order in which they are tried"),
        Operation::new(Method::GET, "/actuator/gateway/routes/{id}", "getRoute", route)
            .summary("One route")
            .parameter("id", "The route's id", "orders")
            .answers::<RouteOverview>(200, "The route")
            .fails(404, "No enabled route has this id"),
        Operation::new(Method::POST, "/actuator/gateway/refresh", "refresh", refresh)
            .summary("Reload the configuration, and wait for the outcome")
            .answers_empty(200, "The new configuration is being served")
            .fails(422, "It was refused, and the earlier one is still being served")
            .fails(503, "The gateway is stopping"),
    ]
}

async fn readiness(State(context): State<Context>) -> (StatusCode, Json<Health>) {
    match context.process.state.readiness.is_ready() {
        true => (StatusCode::OK, Json(Health::Up)),
        false => (StatusCode::SERVICE_UNAVAILABLE, Json(Health::OutOfService)),
    }
}

async fn liveness() -> Json<Health> {
    Json(Health::Up)
}

async fn info() -> Json<Info> {
    Json(Info { build: Build { name: "gatewright", version: env!("CARGO_PKG_VERSION") } })
}

async fn routes(State(context): State<Context>) -> Response {
    Json(&context.in_force.load().settings.routes).into_response()
}

async fn route(State(context): State<Context>, Path(id): Path<String>) -> Response {
    match context.in_force.load().settings.routes.iter().find(|route| route.route_id == id) {
        Some(route) => Json(route).into_response(),
        None => Problem::new(StatusCode::NOT_FOUND, "no enabled route has this id").into_response(),
    }
}

async fn refresh(State(context): State<Context>) -> Result<(), Problem> {
    let (answer, outcome) = oneshot::channel();
    // If nobody takes it, it is dropped, which the wait for the outcome reports.
    let _ = context.process.reloads.send(answer).await;
    outcome
        .await
        .map_err(|_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the gateway is stopping"))?
        .map_err(|error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, error.summary()))
}
