//! Follows the [`Script`] in a request's `x-script` header, and writes what each step gives to the
//! store `traces`, under the hook's name. With `report = true` it answers with those traces instead.

mod script;
mod steps;

use std::time::Duration;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

pub use crate::script::{Ending, Half, Hook, Script, Step, Streaming, Text};
pub use crate::steps::{describe_bytes, describe_headers};

pub const SCRIPT_HEADER: &str = "x-script";
pub const TRACES: &str = "traces";
/// The keys in [`TRACES`], in the order in which they are written.
pub const KEYS: [&str; 6] =
    ["request-id", "on-request", "request-body", "on-response", "response-body", "on-complete"];

#[derive(Deserialize)]
pub struct Scripted {
    #[serde(default)]
    report: bool,
}

#[filter]
impl Filter for Scripted {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        if self.report {
            return report();
        }
        record("request-id", &Vec::from_iter(exchange.property("request.id")))?;
        follow("on-request", script(exchange)?.request, exchange)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        follow("on-response", script(exchange)?.response, exchange)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        let result = steps::stream(serde_json::from_slice(body.state())?, body);
        let key = if body.side() == Side::Request { "request-body" } else { "response-body" };
        record(key, &[steps::describe(result.clone())])?;
        result
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        if self.report {
            return Ok(());
        }
        record("on-complete", &steps::trace(&script(exchange)?.complete, exchange))
    }
}

fn script(exchange: &Exchange) -> Result<Script> {
    let json = exchange.request().header_bytes(SCRIPT_HEADER).context("there is no script")?;
    Ok(serde_json::from_slice(&json)?)
}

fn record(key: &str, lines: &[String]) -> Result<()> {
    Store::named(TRACES).set_json(key, lines, None)
}

fn follow(key: &str, hook: Hook, exchange: &Exchange) -> Result<Verdict> {
    record(key, &steps::trace(&hook.steps, exchange))?;
    match hook.ending {
        Ending::Proceed => Ok(Verdict::Proceed),
        Ending::Reply { status, headers, body } => {
            let reply = Reply::new(StatusCode::from_u16(status)?).with_body(body.bytes());
            let add =
                |reply: Reply, (name, value): (_, Text)| reply.with_header(name, value.bytes());
            Ok(headers.into_iter().fold(reply, add).into())
        }
        Ending::Fail(kind) => Err(steps::error(kind)),
    }
}

/// Takes the traces of the last request out of the store: a list of lines, or none, for each key.
fn report() -> Result<Verdict> {
    let store = Store::named(TRACES);
    // The gateway runs `on_complete` after the client has its answer.
    while store.get("request-id")?.is_some() && store.get("on-complete")?.is_none() {
        std::thread::sleep(Duration::from_millis(1));
    }
    let mut traces = Vec::new();
    for key in KEYS {
        traces.push(store.get_json::<Vec<String>>(key)?);
        store.delete(key)?;
    }
    Ok(Reply::new(StatusCode::OK).with_json(&traces)?.into())
}
