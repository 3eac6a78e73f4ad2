//! A route's `fallback`: what its clients get when the upstream fails them.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::node::Node;
use super::respond::{Headers, RespondTable};
use super::statuses::Statuses;
use super::upstream::Upstreams;
use super::{ConfigError, Located, Respond};

#[derive(Clone)]
pub(crate) struct Fallback {
    /// The upstream's answers that count as its failing.
    pub(crate) statuses: Statuses,
    /// Whether another upstream or the outbox gets a request that may have been carried out.
    pub(crate) maybe_delivered: bool,
    pub(crate) substitute: Substitute,
}

#[derive(Clone)]
pub(crate) enum Substitute {
    Answer(Respond),
    /// The path is a template, not yet parsed.
    Upstream {
        name: Located<String>,
        path: Option<Located<String>>,
    },
    Outbox,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct FallbackTable {
    /// The status of a fixed answer. Default: 503.
    status: Option<Located<i64>>,
    /// The answer's headers.
    headers: Option<Headers>,
    /// A body, sent as text/plain.
    text: Option<Located<String>>,
    /// A body, sent as application/json.
    #[schemars(with = "serde_json::Value")]
    json: Option<Node>,
    /// In place of a fixed answer: a name or URL that gets the same request.
    upstream: Option<Located<String>>,
    /// With `upstream`: a template for the path. Default: unchanged.
    path: Option<Located<String>>,
    /// Keep the request on disk, answer 202, and deliver it later.
    outbox: Option<bool>,
    /// The upstream's answers to replace. Default: none.
    #[serde(default)]
    statuses: Statuses,
    /// With `upstream` or `outbox`: also pass on a request that the first upstream may have carried
    /// out. Default: false.
    maybe_delivered: Option<bool>,
}

pub(super) fn check(
    table: Located<FallbackTable>,
    upstreams: &mut Upstreams,
) -> Result<Fallback, ConfigError> {
    let Located { value: table, location } = table;
    let FallbackTable { status, headers, text, json, path, statuses, maybe_delivered, .. } = table;
    let has_answer = status.is_some() || headers.is_some() || text.is_some() || json.is_some();
    let refuse = |cause: &str, fix: &str| Err(location.error(cause).with_fix(fix));
    let substitute = match (table.outbox, table.upstream) {
        (Some(true), None) if !has_answer && path.is_none() => Substitute::Outbox,
        (Some(_), _) => {
            let cause = "a fallback to the outbox has outbox = true, and no answer or upstream";
            return refuse(
                cause,
                "write fallback = { outbox = true }, or remove the outbox's keys",
            );
        }
        (None, Some(_)) if has_answer => {
            let cause = "a fallback is a fixed answer or an upstream, not both";
            return refuse(cause, "remove upstream, or status, headers, text and json");
        }
        (None, Some(name)) => {
            upstreams.require(&name)?;
            Substitute::Upstream { name, path }
        }
        (None, None) if maybe_delivered.is_some() => {
            let cause = "maybe-delivered needs a fallback to another upstream or to the outbox";
            let fix = "remove it, add upstream, or write fallback = { outbox = true } with it";
            return refuse(cause, fix);
        }
        (None, None) if path.is_some() => {
            let cause = "a fallback's path needs an upstream to be sent to";
            return refuse(cause, "add upstream, with a name or a URL");
        }
        (None, None) if !has_answer => {
            let fix = "add status, text or json; or upstream; or outbox = true";
            return refuse("the fallback has no answer", fix);
        }
        (None, None) => {
            let answer = RespondTable { status, headers: headers.unwrap_or_default(), text, json };
            Substitute::Answer(answer.check_or(StatusCode::SERVICE_UNAVAILABLE)?)
        }
    };
    Ok(Fallback { statuses, maybe_delivered: maybe_delivered.unwrap_or(false), substitute })
}
