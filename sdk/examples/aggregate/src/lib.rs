//! Makes several calls at once, and answers with one JSON object that holds their answers.

use std::collections::BTreeMap;

use gatewright_sdk::prelude::*;
use serde_json::{Map, Value};

#[derive(serde::Deserialize)]
struct Aggregate {
    parts: BTreeMap<String, Part>,
}

#[derive(serde::Deserialize)]
struct Part {
    upstream: Upstream,
    path: String,
    /// If it fails, it is `null`, and the others are still given.
    #[serde(default)]
    optional: bool,
}

#[filter]
impl Filter for Aggregate {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let calls = self.parts.values().map(|part| (&part.upstream, Call::get(&part.path)));
        let mut whole = Map::new();
        for ((name, part), answer) in self.parts.iter().zip(Upstream::send_all(calls)?) {
            let answer = answer.ok().filter(|answer| answer.status().is_success());
            let json: Option<Value> = answer.and_then(|answer| answer.json().ok());
            if json.is_none() && !part.optional {
                let reply = Reply::problem(exchange, StatusCode::BAD_GATEWAY, None);
                return Ok(reply.with_reason(format!("the part `{name}` gave no JSON")).into());
            }
            whole.insert(name.clone(), json.unwrap_or_default());
        }
        Ok(Reply::new(StatusCode::OK).with_json(&whole)?.into())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn the_calls_take_as_long_as_the_slowest() -> Result<()> {
        let (host, part) = (Host::new(), |path| json!({ "upstream": "shop", "path": path }));
        let (clock, start) = (host.clone(), host.now());
        host.upstream("shop", move |call| {
            clock.advance(Duration::from_millis(200));
            Reply::new(StatusCode::OK).with_json(call.target())
        });
        let filter =
            host.configure::<Aggregate>(json!({ "parts": { "a": part("/1"), "b": part("/2") } }))?;

        assert_eq!(filter.run(Request::get("/")).response().text(), r#"{"a":"/1","b":"/2"}"#);
        assert_eq!(host.now(), start + Duration::from_millis(200));
        Ok(())
    }
}
