//! The requests that are kept for later, under `/api/v1/outbox`.

use axum::Json;
use axum::extract::{Path, Query, State};
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::context::Context;
use super::operation::Operation;
use super::paging::Limit;
use super::problem::Problem;
use crate::outbox::{self, Entry, Selection, Totals};
use crate::state::StateError;

const DEAD: &str = "/api/v1/outbox/_dead";
const RETRY_DEAD: &str = "/api/v1/outbox/_dead/retry";
const ONE: &str = "/api/v1/outbox/{id}";

type ApiResult<T> = Result<T, Problem>;
type Count = ApiResult<Json<Changed>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PageQuery {
    /// Only the entries in this state.
    #[schemars(example = &"dead")]
    state: Option<outbox::State>,
    /// Only this upstream's entries.
    #[schemars(example = &"payments")]
    upstream: Option<String>,
    /// The last page's `next`.
    #[serde(default)]
    #[schemars(example = 0)]
    after: i64,
    #[serde(default)]
    limit: Limit,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct DeadQuery {
    /// Only this upstream's entries.
    #[schemars(example = &"payments")]
    upstream: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct OutboxPage {
    entries: Vec<Entry>,
    /// The next page's `after`.
    next: Option<i64>,
    /// Of the whole outbox.
    totals: Vec<Totals>,
}

#[derive(Serialize, JsonSchema)]
struct Changed {
    entries: usize,
}

pub(super) fn operations() -> Vec<Operation> {
    let all_dead = |it: Operation| it.query::<DeadQuery>().answers::<Changed>(200, "How many");
    let by_id = |operation: Operation| {
        operation
            .parameter("id", "What the 202 named", "0b5c6f1e-52c8-4d0a-9a57-3f2f7b1f8a11")
            .fails(404, "There is no such entry; it may have been delivered")
    };
    let operations = [
        Operation::new(Method::GET, "/api/v1/outbox", "listOutbox", list)
            .summary("List entries, oldest first")
            .query::<PageQuery>()
            .answers::<OutboxPage>(200, "A page, and the whole outbox's totals"),
        all_dead(Operation::new(Method::POST, RETRY_DEAD, "retryDeadOutboxEntries", retry_dead))
            .summary("Have all dead entries tried again"),
        all_dead(Operation::new(Method::DELETE, DEAD, "dropDeadOutboxEntries", drop_dead))
            .summary("Delete all dead entries"),
        by_id(Operation::new(Method::GET, ONE, "getOutboxEntry", show))
            .summary("One entry")
            .answers::<Entry>(200, "The entry"),
        by_id(Operation::new(Method::POST, "/api/v1/outbox/{id}/retry", "retryOutboxEntry", retry))
            .summary("Have an entry tried again at once")
            .answers_empty(204, "It is due"),
        by_id(Operation::new(Method::DELETE, ONE, "dropOutboxEntry", remove))
            .summary("Delete an entry, which is then never delivered")
            .answers_empty(204, "It is gone"),
    ];
    operations.map(|it| it.fails(503, "The outbox's file cannot be used")).into()
}

async fn list(
    State(context): State<Context>,
    Query(page): Query<PageQuery>,
) -> ApiResult<Json<OutboxPage>> {
    let store = &context.generation().outbox.store;
    let selection = Selection { id: None, state: page.state, upstream: page.upstream };
    let mut entries = store.list(selection, page.after, page.limit.to_fetch()?).await?;
    let next = page.limit.cut(&mut entries).map(|last| last.position);
    let entries = entries.into_iter().map(|entry| redacted(&context, entry)).collect();
    let mut totals = store.totals().await?;
    totals.iter_mut().for_each(|it| it.upstream = context.redact(&it.upstream));
    Ok(Json(OutboxPage { entries, next, totals }))
}

async fn show(State(context): State<Context>, Path(id): Path<String>) -> ApiResult<Json<Entry>> {
    let found = context.generation().outbox.store.list(Selection::one(&id), 0, 1).await;
    Ok(Json(redacted(&context, found?.pop().ok_or_else(unknown)?)))
}

async fn retry(State(context): State<Context>, Path(id): Path<String>) -> ApiResult<StatusCode> {
    one(context.generation().outbox.store.retry(Selection::one(&id)).await)
}

async fn remove(State(context): State<Context>, Path(id): Path<String>) -> ApiResult<StatusCode> {
    one(context.generation().outbox.store.remove(Selection::one(&id)).await)
}

async fn retry_dead(State(context): State<Context>, Query(dead): Query<DeadQuery>) -> Count {
    many(context.generation().outbox.store.retry(Selection::dead(dead.upstream)).await)
}

async fn drop_dead(State(context): State<Context>, Query(dead): Query<DeadQuery>) -> Count {
    many(context.generation().outbox.store.remove(Selection::dead(dead.upstream)).await)
}

fn one(changed: Result<usize, StateError>) -> ApiResult<StatusCode> {
    (changed? > 0).then_some(StatusCode::NO_CONTENT).ok_or_else(unknown)
}

fn many(changed: Result<usize, StateError>) -> Count {
    Ok(Json(Changed { entries: changed? }))
}

fn redacted(context: &Context, entry: Entry) -> Entry {
    Entry {
        upstream: context.redact(&entry.upstream),
        path: context.redact(&entry.path),
        cause: entry.cause.as_deref().map(|cause| context.redact(cause)),
        ..entry
    }
}

fn unknown() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such entry; it may have been delivered")
}

impl From<StateError> for Problem {
    fn from(cause: StateError) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause.to_string())
    }
}
