//! The gateway's own API keys, under `/api/v1/keys`.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::handler::Handler;
use axum::response::IntoResponse;
use gatewright_rules::units::duration;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::context::Context;
use super::operation::Operation;
use super::paging::Limit;
use super::problem::Problem;
use crate::config::plan::Plans;
use crate::identity::api_keys::{
    Action, ApiKeys, Import, Imported, Issued, KeyError, KeyExport, KeyFile, KeyOverview, KeyTerms,
    NewKey, Record,
};

const IMPORT_BYTES: usize = 16 << 20;
const ALL: &str = "/api/v1/keys";
const ONE: &str = "/api/v1/keys/{name}";

type ApiResult<T = Json<KeyOverview>> = Result<T, Problem>;
type Fields = Json<Map<String, Value>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct PageQuery {
    /// Only names that come after this one.
    #[serde(default)]
    #[schemars(example = &"billing")]
    after: String,
    #[serde(default)]
    limit: Limit,
}

#[derive(Serialize, JsonSchema)]
struct KeyPage {
    keys: Vec<KeyOverview>,
    /// The next page's `after`.
    next: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct IssuedKey {
    /// It cannot be shown again.
    key: String,
    #[serde(flatten)]
    overview: KeyOverview,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Rotation {
    /// How long the old key still passes.
    #[schemars(extend("default" = ApiKeys::DEFAULT_OVERLAP))]
    overlap: Option<String>,
}

pub(super) fn operations() -> Vec<Operation> {
    let operations = on_all_keys().into_iter().chain(on_one_key());
    operations.map(|it| it.fails(503, "The keys' file or Redis cannot be used")).collect()
}

/// No key's name starts with an underscore.
fn on_all_keys() -> [Operation; 4] {
    let import = import.layer(DefaultBodyLimit::max(IMPORT_BYTES));
    let file = json!({ "keys": [{ "name": "till", "key": "a-key-from-the-old-system" }] });
    [
        Operation::new(Method::GET, ALL, "listKeys", list)
            .summary("List keys by name")
            .query::<PageQuery>()
            .answers::<KeyPage>(200, "A page"),
        Operation::new(Method::POST, ALL, "createKey", create)
            .summary("Make a key")
            .takes::<NewKey>(json!({ "name": "shop", "services": ["orders"], "expires": "90d" }))
            .answers::<IssuedKey>(201, "The key, this once")
            .fails(409, "The name is taken"),
        Operation::new(Method::GET, "/api/v1/keys/_export", "exportKeys", export)
            .summary("All keys, with their hashes")
            .answers::<KeyExport>(200, "What `gatewright key export` prints"),
        Operation::new(Method::POST, "/api/v1/keys/_import", "importKeys", import)
            .summary("Add keys from any file that `gatewright key import` reads, CSV too")
            .takes::<KeyFile>(file)
            .answers::<Imported>(200, "How many were added, and how many were there already")
            .fails(409, "A name or a key belongs to another stored key"),
    ]
}

fn on_one_key() -> [Operation; 8] {
    const REVOKED: &str = "The key is revoked, or others keep changing it";
    const CONTENDED: &str = "Others keep changing the key";
    let acting = |path, id, action: Action| {
        let handler = move |State(context): State<Context>, Path(name): Path<String>| async move {
            ApiResult::Ok(Json(keys(&context).act(&name, action).await?.overview()))
        };
        let may_find_it_revoked = matches!(action, Action::Approve | Action::Enable);
        Operation::new(Method::POST, path, id, handler)
            .answers::<KeyOverview>(200, "The key's new state")
            .fails(409, if may_find_it_revoked { REVOKED } else { CONTENDED })
    };
    let operations = [
        Operation::new(Method::GET, ONE, "getKey", show)
            .summary("Show a key")
            .answers::<KeyOverview>(200, "All that is known of it"),
        Operation::new(Method::PATCH, ONE, "updateKey", update)
            .summary("Change the given terms; null removes one")
            .takes::<KeyTerms>(json!({ "expires": "30d", "metadata": { "team": "till" } }))
            .answers::<KeyOverview>(200, "The key's new state")
            .fails(409, CONTENDED),
        acting("/api/v1/keys/{name}/approve", "approveKey", Action::Approve)
            .summary("Let a pending key pass"),
        acting("/api/v1/keys/{name}/disable", "disableKey", Action::Disable)
            .summary("Refuse a key for now"),
        acting("/api/v1/keys/{name}/enable", "enableKey", Action::Enable).summary("Undo disabling"),
        Operation::new(Method::POST, "/api/v1/keys/{name}/rotate", "rotateKey", rotate)
            .summary("Make a new key; the old one passes until the overlap ends")
            .takes::<Rotation>(json!({ "overlap": "1h" }))
            .answers::<IssuedKey>(200, "The new key, this once")
            .fails(409, "The key is revoked, or too many earlier ones still pass"),
        acting("/api/v1/keys/{name}/revoke", "revokeKey", Action::Revoke)
            .summary("Refuse a key for good"),
        Operation::new(Method::DELETE, ONE, "deleteKey", delete)
            .summary("Remove a key, and free its name")
            .answers_empty(204, "It is gone")
            .fails(409, CONTENDED),
    ];
    operations
        .map(|it| it.parameter("name", "The key's name", "shop").fails(404, "No key has this name"))
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        let status = match error {
            KeyError::Invalid(_) => StatusCode::BAD_REQUEST,
            KeyError::NotFound(_) => StatusCode::NOT_FOUND,
            KeyError::Conflict(_) => StatusCode::CONFLICT,
            KeyError::Storage(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

fn keys(context: &Context) -> Arc<ApiKeys> {
    context.generation().services.api_keys.clone()
}

fn plans(context: &Context) -> Arc<Plans> {
    context.generation().services.plans.clone()
}

fn with_key(Issued { key, record }: Issued) -> Json<IssuedKey> {
    Json(IssuedKey { key, overview: record.overview() })
}

async fn list(
    State(context): State<Context>,
    Query(PageQuery { after, limit }): Query<PageQuery>,
) -> ApiResult<Json<KeyPage>> {
    let mut records = keys(&context).list(&after, limit.to_fetch()?).await?;
    let next = limit.cut(&mut records).map(|last| last.name.clone());
    Ok(Json(KeyPage { keys: records.iter().map(Record::overview).collect(), next }))
}

async fn create(
    State(context): State<Context>,
    Json(mut fields): Fields,
) -> ApiResult<(StatusCode, Json<IssuedKey>)> {
    let name = fields.remove("name").unwrap_or_default();
    plans(&context).check_terms(&fields).map_err(KeyError::Invalid)?;
    let issued = keys(&context).create(name.as_str().unwrap_or_default(), &fields).await?;
    Ok((StatusCode::CREATED, with_key(issued)))
}

async fn show(State(context): State<Context>, Path(name): Path<String>) -> ApiResult {
    Ok(Json(keys(&context).show(&name).await?.overview()))
}

async fn update(
    State(context): State<Context>,
    Path(name): Path<String>,
    Json(fields): Fields,
) -> ApiResult {
    plans(&context).check_terms(&fields).map_err(KeyError::Invalid)?;
    Ok(Json(keys(&context).update(&name, &fields).await?.overview()))
}

async fn rotate(
    State(context): State<Context>,
    Path(name): Path<String>,
    Json(rotation): Json<Rotation>,
) -> ApiResult<Json<IssuedKey>> {
    let overlap = rotation.overlap.as_deref().unwrap_or(ApiKeys::DEFAULT_OVERLAP);
    let overlap =
        duration(overlap).map_err(|cause| KeyError::Invalid(format!("overlap: {cause}")))?;
    Ok(with_key(keys(&context).rotate(&name, overlap).await?))
}

async fn delete(State(context): State<Context>, Path(name): Path<String>) -> ApiResult<StatusCode> {
    keys(&context).delete(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn export(State(context): State<Context>) -> ApiResult<impl IntoResponse> {
    let mut document = String::new();
    let append = |piece: &str| {
        document.push_str(piece);
        Ok::<_, KeyError>(())
    };
    keys(&context).export(append).await?;
    Ok(([(CONTENT_TYPE, "application/json")], document))
}

async fn import(State(context): State<Context>, file: Bytes) -> ApiResult<Json<Imported>> {
    // Health checks are answered on this thread too.
    let parsed = tokio::task::spawn_blocking(move || Import::parse(&file)).await;
    let crashed = |_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "reading the file failed");
    let import = parsed.map_err(crashed)??;
    import.check_plans(&plans(&context))?;
    Ok(Json(keys(&context).import(&import).await?))
}
