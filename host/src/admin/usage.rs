//! Requests by consumer and month.

use axum::Json;
use axum::extract::{Query, State};
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::operation::Operation;
use super::paging::Limit;
use super::problem::Problem;
use crate::gateway::usage::{ConsumerUsage, Month};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct UsageQuery {
    /// In UTC. Default: this one.
    #[serde(default)]
    #[schemars(example = &"2030-01")]
    month: String,
    /// Only consumers whose names come after this one.
    #[serde(default)]
    #[schemars(example = &"billing")]
    after: String,
    #[serde(default)]
    limit: Limit,
}

#[derive(Serialize, JsonSchema)]
struct UsagePage {
    month: String,
    consumers: Vec<ConsumerUsage>,
    /// The next page's `after`.
    next: Option<String>,
}

pub(super) fn operations() -> Vec<Operation> {
    let operation = Operation::new(Method::GET, "/api/v1/usage", "listUsage", list)
        .summary("A month's requests, by consumer")
        .query::<UsageQuery>()
        .answers::<UsagePage>(200, "A page")
        .fails(503, "The data folder or Redis cannot be read");
    vec![operation]
}

async fn list(
    State(context): State<Context>,
    Query(UsageQuery { month, after, limit }): Query<UsageQuery>,
) -> Result<Json<UsagePage>, Problem> {
    let month = if month.is_empty() { Ok(Month::current()) } else { month.parse() };
    let month =
        month.map_err(|why| Problem::new(StatusCode::BAD_REQUEST, format!("month: {why}")))?;
    let (state, after) =
        (context.generation().services.state.clone(), Some(after).filter(|it| !it.is_empty()));
    let mut consumers = month
        .usage(&state, after.as_deref(), limit.to_fetch()? as usize)
        .await
        .map_err(|cause| Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause.to_string()))?;
    let next = limit.cut(&mut consumers).map(|last| last.consumer.clone());
    Ok(Json(UsagePage { month: month.to_string(), consumers, next }))
}
