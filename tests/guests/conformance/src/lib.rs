//! Checks the host's behaviour from inside a filter. The same checks run on the SDK's fake host
//! (`cargo test`) and on the gateway, so that the two cannot drift apart.
//!
//! # Running them against the gateway
//!
//! 1. Start a gateway on this crate's `backend.toml`. There the filter has `echo = true`, and
//!    answers as the checks expect of a backend.
//! 2. Start another on this crate's `gateway.toml`, with the first one's URL as `BACKEND` and any
//!    32 bytes as `SECRET`. Both files take this component's path as `COMPONENT`, and their own
//!    address as `LISTEN`.
//! 3. Get a token: `gatewright token --issuer shop --subject alice --roles USER,ADMIN`.
//! 4. Send this request from 127.0.0.1, over HTTP/1.1, with `list` as NAME:
//!
//!    ```text
//!    POST /checks/a%2Db//c;v=1?q=%20x HTTP/1.1
//!    Host: conformance.test
//!    Authorization: Bearer TOKEN
//!    X-Check: NAME
//!    X-User-Id: forged
//!    Content-Length: 5
//!
//!    hello
//!    ```
//!
//! 5. The answer names the checks, one on each line. Send the same request for each, one at a time
//!    and in that order. A check has passed if the status is 200, the body is `ok`, and the header
//!    `x-conformance` is `ok`. Otherwise the body says what went wrong.

mod checks;
mod echo;
mod expect;
#[cfg(test)]
mod tests;

use std::time::Duration;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::checks::{Check, Step};

#[derive(Deserialize)]
struct Settings {
    #[serde(default)]
    echo: bool,
}

enum Conformance {
    Echo,
    /// Holds what the checks that only `configure` can make have found.
    Checks(Result<()>),
}

#[filter]
impl Filter for Conformance {
    fn configure(settings: Settings) -> Result<Self> {
        Ok(if settings.echo { Self::Echo } else { Self::Checks(checks::in_configure()) })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let Self::Checks(configured) = self else { return echo::answer(exchange).map(Into::into) };
        // The backend sets this too. Whichever response is sent, the early edit replaces that.
        exchange.response().set_header("x-conformance", "ok")?;
        let name = exchange.request().header("x-check").unwrap_or_default();
        exchange.set_attribute("check", &name)?;
        if name == "list" {
            return Ok(Reply::new(StatusCode::OK).with_text(names().join("\n")).into());
        }
        if name == "configure" {
            return Ok(report(configured.clone()));
        }
        if let Some(name) = name.strip_suffix("/result") {
            return Ok(report(await_result(name)));
        }
        let Some(check) = current(exchange) else { return Ok(report(Err("no such check".into()))) };
        Ok(match run(check.on_request, exchange) {
            Ok(()) if check.needs_a_response() => Verdict::Proceed,
            result => report(result),
        })
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        let check = current(exchange).context("no such check")?;
        Ok(match run(check.on_response, exchange) {
            Ok(()) if check.shapes_the_answer => Verdict::Proceed,
            result => report(result),
        })
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        checks::on_body(body)
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        let Some(Check { name, on_complete: Some(step), .. }) = current(exchange) else {
            return Ok(());
        };
        // It is too late to answer, so the next request fetches the result.
        Store::own().set_json(name, &step(exchange).err().map(|error| error.to_string()), None)
    }
}

fn names() -> Vec<String> {
    let mut names = vec!["configure".to_owned()];
    for check in checks::all() {
        names.push(check.name.to_owned());
        names.extend(check.on_complete.map(|_| format!("{}/result", check.name)));
    }
    names
}

fn current(exchange: &Exchange) -> Option<&'static Check> {
    let name = exchange.attribute("check")?;
    checks::all().find(|check| check.name == name)
}

fn run(step: Option<Step>, exchange: &Exchange) -> Result<()> {
    step.map_or(Ok(()), |step| step(exchange))
}

/// The gateway runs `on_complete` after the client has its answer, so the result may be late.
fn await_result(name: &str) -> Result<()> {
    for _ in 0..500 {
        if let Some(failure) = Store::own().get_json::<Option<String>>(name)? {
            Store::own().delete(name)?;
            return failure.map_or(Ok(()), |failure| Err(failure.into()));
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Err("`on_complete` did not run".into())
}

fn report(result: Result<()>) -> Verdict {
    match result {
        Ok(()) => Reply::new(StatusCode::OK).with_text("ok"),
        Err(error) => Reply::new(StatusCode::EXPECTATION_FAILED).with_text(error.to_string()),
    }
    .into()
}
