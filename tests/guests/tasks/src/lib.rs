//! Runs a script in each hook, with the calls that interface 1.1 added, and logs what came of it.
//!
//! A setting named like a hook holds its steps, with `;` between them. For a request's hooks, so does the
//! header `x-HOOK`, and a text message is a script too. Each script that has steps logs `ran`, with
//! `hook` and `results`. A step's result is its value, `ok`, or an error as `Invalid: TEXT`. One that
//! starts with `!` makes the hook return its error. `steps.rs` has them.

mod steps;

use gatewright_sdk::prelude::*;
use gatewright_sdk::websocket::{Action, Message};

use crate::steps::Script;

#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct Tasks {
    configure: String,
    request: String,
    attempt: String,
    response: String,
    complete: String,
    timer: String,
    shutdown: String,
}

#[filter]
impl Filter for Tasks {
    fn configure(tasks: Self) -> Result<Self> {
        if !tasks.configure.contains("every") {
            Script::new(None, None).run("", "!every 3600000")?;
        }
        Script::new(None, None).run("configure", &tasks.configure)?;
        Ok(tasks)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        run("request", &self.request, exchange)
    }

    fn on_attempt(&self, exchange: &Exchange) -> Result<()> {
        run("attempt", &self.attempt, exchange).map(drop)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        run("response", &self.response, exchange)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        Script::new(None, Some(body))
            .run("body", &str::from_utf8(body.state())?.replace(',', ";"))
            .map(drop)
    }

    fn on_message(&self, exchange: &Exchange, _: Side, message: Message) -> Result<Action> {
        let Message::Text(text) = message else { return Ok(Action::Pass) };
        let Some(steps) = text.strip_prefix("do ") else { return Ok(Action::Pass) };
        Ok(Script::new(Some(exchange), None).run("message", steps)?.action)
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        run("complete", &self.complete, exchange).map(drop)
    }

    fn on_timer(&self) -> Result<()> {
        Script::new(None, None).run("timer", &self.timer).map(drop)
    }

    fn on_shutdown(&self) -> Result<()> {
        Script::new(None, None).run("shutdown", &self.shutdown).map(drop)
    }
}

fn run(hook: &str, steps: &str, exchange: &Exchange) -> Result<Verdict> {
    let asked = exchange.request().header(format!("x-{hook}")).unwrap_or_default();
    Ok(Script::new(Some(exchange), None).run(hook, &format!("{steps};{asked}"))?.verdict)
}
