//! What routes, plugins and upstreams are doing, and what has gone wrong in filters.

use axum::Json;
use axum::extract::State;
use http::Method;
use schemars::JsonSchema;
use serde::Serialize;

use super::context::Context;
use super::operation::Operation;
use crate::filters::PluginOverview;
use crate::gateway::Traffic;
use crate::sandbox::Incident;
use crate::upstream::UpstreamOverview;

#[derive(Serialize, JsonSchema)]
struct Plugins {
    plugins: Vec<PluginOverview>,
}

#[derive(Serialize, JsonSchema)]
struct Upstreams {
    upstreams: Vec<UpstreamOverview>,
}

#[derive(Serialize, JsonSchema)]
struct Failures {
    failures: Vec<Incident>,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new(Method::GET, "/api/v1/routes", "getTraffic", routes)
            .summary("Each route's requests and filters")
            .answers::<Traffic>(200, "The file's routes in order, then the services'"),
        Operation::new(Method::GET, "/api/v1/plugins", "listPlugins", plugins)
            .summary("The plugins, and their candidates")
            .answers::<Plugins>(200, "By name"),
        Operation::new(Method::GET, "/api/v1/upstreams", "listUpstreams", upstreams)
            .summary("The upstreams, with their endpoints and breakers")
            .answers::<Upstreams>(200, "By name"),
        Operation::new(Method::GET, "/api/v1/failures", "listFailures", failures)
            .summary("The plugins' last 100 failures")
            .answers::<Failures>(200, "The newest first"),
    ]
}

async fn routes(State(context): State<Context>) -> Json<Traffic> {
    Json(context.generation().traffic())
}

async fn plugins(State(context): State<Context>) -> Json<Plugins> {
    Json(Plugins { plugins: context.generation().plugins.overviews() })
}

async fn upstreams(State(context): State<Context>) -> Json<Upstreams> {
    Json(Upstreams { upstreams: context.generation().upstream_overviews() })
}

async fn failures(State(context): State<Context>) -> Json<Failures> {
    Json(Failures { failures: context.process.state.runtime.failures.latest() })
}
