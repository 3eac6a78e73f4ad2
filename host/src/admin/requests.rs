//! What happened to single requests: the kept ones, live ones, and captured failures.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, Query, State};
use http::{HeaderName, Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::context::Context;
use super::operation::Operation;
use super::paging::Limit;
use super::problem::Problem;
use crate::gateway::trails::{self, Record, RequestTrail, Selection, tails};

pub(crate) const REQUESTS: &str = "/api/v1/requests";
pub(crate) const TAILS: &str = "/api/v1/tails";
const ONE_TAIL: &str = "/api/v1/tails/{id}";
const LONGEST_UNREAD: Duration = Duration::from_secs(10);
const SAMPLE_ID: &str = "0b5c6f1e-52c8-4d0a-9a57-3f2f7b1f8a11";

type ApiResult<T> = Result<Json<T>, Problem>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ListQuery {
    #[serde(default)]
    limit: Limit,
}

#[derive(Serialize, JsonSchema)]
struct KeptRequests {
    requests: Vec<RequestTrail>,
}

#[derive(Deserialize, Serialize, JsonSchema, clap::Args)]
pub(crate) struct NewTail {
    #[serde(flatten)]
    #[command(flatten)]
    selection: Selection,
    /// Show this header's value, even if it is a credential. May be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME")]
    #[serde(default)]
    headers: Vec<String>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub(crate) struct OpenedTail {
    pub(crate) id: String,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub(crate) struct TailPage {
    pub(crate) requests: Vec<RequestTrail>,
    /// Those that came faster than they were read.
    pub(crate) dropped: u64,
}

#[derive(Deserialize, Serialize, JsonSchema)]
pub(crate) struct CapturedCase {
    /// A file for `gatewright plugin test`.
    pub(crate) toml: String,
}

pub(super) fn operations() -> Vec<Operation> {
    let by_request = |it: Operation| it.parameter("id", "The request's id", SAMPLE_ID);
    let by_tail = |it: Operation| {
        it.parameter("id", "The tail's id", "5f3c9a71d2e48b06").fails(404, "It has ended")
    };
    vec![
        Operation::new(Method::GET, REQUESTS, "listRequests", list)
            .summary("The latest refused, failed and slow requests")
            .query::<ListQuery>()
            .answers::<KeptRequests>(200, "The newest first"),
        by_request(Operation::new(Method::GET, "/api/v1/requests/{id}", "getRequest", show))
            .summary("What happened to one request")
            .answers::<RequestTrail>(200, "What `gatewright why --json` prints")
            .fails(404, "It is not kept"),
        by_request(Operation::new(
            Method::GET,
            "/api/v1/requests/{id}/capture",
            "getCapture",
            capture,
        ))
        .summary("A filter's failure as a test case, with its credentials replaced")
        .answers::<CapturedCase>(200, "The case")
        .fails(404, "It was not captured"),
        Operation::new(Method::POST, TAILS, "openTail", open_tail)
            .summary("Start to queue the requests that fit. A tail ends if it is not read for 10 s")
            .takes::<NewTail>(json!({ "status": "5xx" }))
            .answers::<OpenedTail>(200, "Its id")
            .fails(409, "Too many are open"),
        by_tail(Operation::new(Method::GET, ONE_TAIL, "readTail", read_tail))
            .summary("Take the requests that have ended since the last call")
            .answers::<TailPage>(200, "The oldest first"),
        by_tail(Operation::new(Method::DELETE, ONE_TAIL, "closeTail", close_tail))
            .summary("End a tail")
            .answers_empty(204, "It has ended"),
    ]
}

async fn list(
    State(context): State<Context>,
    Query(query): Query<ListQuery>,
) -> ApiResult<KeptRequests> {
    let mut records = trails::latest(|_| true, query.limit.to_fetch()? as usize);
    query.limit.cut(&mut records);
    Ok(Json(KeptRequests { requests: records.iter().map(|it| view(&context, it)).collect() }))
}

async fn show(State(context): State<Context>, Path(id): Path<String>) -> ApiResult<RequestTrail> {
    const UNKNOWN: &str = "no request with this id is kept; a gateway keeps only its own latest refused, \
                           failed and slow ones, once they have ended. `gatewright tail` shows any, live";
    let found = trails::latest(|it| it.id.as_str().eq_ignore_ascii_case(id.trim()), 1).pop();
    found
        .map(|it| Json(view(&context, &it)))
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, UNKNOWN))
}

async fn capture(
    State(context): State<Context>,
    Path(id): Path<String>,
) -> ApiResult<CapturedCase> {
    const UNKNOWN: &str = "no failure of a request with this id is captured; set `capture = true` under \
                           the plugin's [plugins.NAME], and have it fail again";
    let found = context.process.state.runtime.captures.find(id.trim());
    let found = found.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, UNKNOWN))?;
    // Health checks are answered on this thread too.
    let written =
        tokio::task::spawn_blocking(move || found.to_toml(&|text| context.redact(text))).await;
    let toml = written.map_err(|it| it.to_string()).flatten();
    Ok(Json(CapturedCase {
        toml: toml.map_err(|cause| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, cause))?,
    }))
}

async fn open_tail(
    State(context): State<Context>,
    Json(NewTail { selection, headers }): Json<NewTail>,
) -> ApiResult<OpenedTail> {
    let refuse = |detail: String| Problem::new(StatusCode::BAD_REQUEST, detail);
    let names = headers.iter().map(HeaderName::try_from).collect::<Result<Vec<_>, _>>().ok();
    let names = names.filter(|names| names.len() <= tails::MAX_HEADERS);
    let names = names.ok_or_else(|| {
        refuse(format!("headers: give the names of up to {}", tails::MAX_HEADERS))
    })?;
    if let Some(route) =
        selection.route.as_ref().filter(|id| !context.generation().may_have_route(id))
    {
        return Err(refuse(format!("route: none has the id {route:?}")));
    }
    let busy = || {
        Problem::new(StatusCode::CONFLICT, format!("{} tails are open; end one", tails::MAX_TAILS))
    };
    tails::open(selection, names, Some(LONGEST_UNREAD))
        .map(|id| Json(OpenedTail { id }))
        .ok_or_else(busy)
}

async fn read_tail(State(context): State<Context>, Path(id): Path<String>) -> ApiResult<TailPage> {
    let tails::Unread { requests, dropped } = tails::read(&id).ok_or_else(ended)?;
    let requests =
        requests.into_iter().map(|(it, headers)| RequestTrail { headers, ..view(&context, &it) });
    Ok(Json(TailPage { requests: requests.collect(), dropped }))
}

async fn close_tail(Path(id): Path<String>) -> Result<StatusCode, Problem> {
    tails::close(&id).then_some(StatusCode::NO_CONTENT).ok_or_else(ended)
}

fn ended() -> Problem {
    Problem::new(
        StatusCode::NOT_FOUND,
        "the tail has ended, as it does after a restart or if it is not read",
    )
}

fn view(context: &Context, record: &Record) -> RequestTrail {
    record.view(&context.in_force.load().settings.document)
}
