//! A filter that breaks the sandbox's rules on demand, and otherwise lets requests proceed.
//!
//! The setting `do` or the request header `x-misbehave` names the deed. The setting `in` or the
//! header `x-misbehave-in` names the hook: `request` (the default), `response`, `request-body`,
//! `response-body`, `complete` or, as a setting only, `configure`. Headers win over settings.
//!
//! A deed that the gateway refuses fails the hook with the refusal. One that should have been
//! refused but was not logs `escaped` at error level and, where the hook can, answers 200 with a
//! body that starts with `escaped`. The deeds marked ✓ are expected to return, and then proceed.
//! An unknown deed is answered with 400.
//!
//! | Deed | Does |
//! |---|---|
//! | `spin`, `spin-on-host` | Loops for ever; the second makes host calls meanwhile |
//! | `panic` | Panics with `the filter lost its nerve`, in the function `lose_nerve` |
//! | `exit` | Exits the process |
//! | `overflow-stack` | Recurses without end |
//! | `hog-memory` | Allocates `amount` MiB (4,096), one by one; ✓ if they fit |
//! | `flood-log`, `flood-stdout` ✓ | Writes `amount` (1,000) lines that start with `flood` |
//! | `flood-metrics` ✓ | Counts `flood` with `amount` (2,000) values of the label `n` |
//! | `flood-headers`, `flood-attributes` | Adds `amount` (100,000) of them |
//! | `flood-handles` | Opens `amount` (1,000,000) timers and drops none |
//! | `break-header` | Sets a header whose value holds `\r\nx-injected: 1` |
//! | `break-reply` | Replies with such a header |
//! | `open-file` | Reads the file `path` (`gateway.toml`) |
//! | `connect` | Connects to `address`, which must be a loopback one |
//! | `read-env` | Lists the environment, and fails if it is empty |
//! | `sleep` ✓ | Sleeps `amount` milliseconds (an hour) |
//! | `huge-random` | Asks for `amount` MiB (32) of random bytes in one call |
//! | `call-upstream`, `choose-upstream` | Calls or chooses `upstream` (`forbidden`) |
//! | `read-store` | Reads from the store `forbidden` |
//! | `claim-subject`, `claim-consumer` | Sets that attribute |
//! | `set-reserved` | Sets the request header `x-user-id` |
//! | `reserve-header` | Reserves `x-stolen` |
//! | `forge-edits` ✓ | Hands the bytes that the header `x-edits` lists to `briefing.apply`, then appends to the request header `x-honest` |
//! | `take-turn` ✓ | Calls `briefing.next-turn`, and fails if that gives a hook |
//! | `stop-with-reply` ✓ | Gives `briefing.stop` a reply of 403, whatever the hook |
//! | `overstay` ✓ | Calls `briefing.next-turn` for ever, also once that gives none |
//! | `edit-then-fail`, `edit-then-panic` | Edits, then returns an error or panics (see below) |
//! | `fail-invalid`, `-denied`, `-too-large`, `-unavailable`, `-timed-out`, `-other` | Returns that error, with the text `failing on purpose` |
//!
//! The edits are the attribute `edited` and the response header `x-edited`; before the response
//! also the request header `x-edited`, the method `PUT`, the path `/edited`, the query `edited=1`
//! and the body `edited`; after it the status 418 and the body `edited`.
//!
//! In the body hooks, the first chunk is passed on before the deed, and the rest after it.

mod deeds;

use std::net::SocketAddr;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

#[derive(Deserialize)]
struct Misbehaving {
    r#do: Option<String>,
    r#in: Option<String>,
    amount: Option<u64>,
    address: Option<SocketAddr>,
    path: Option<String>,
    upstream: Option<String>,
}

#[filter]
impl Filter for Misbehaving {
    fn configure(filter: Self) -> Result<Self> {
        if filter.address.is_some_and(|address| !address.ip().is_loopback()) {
            return Err(Error::setting("address", "expected a loopback address"));
        }
        if let (Some(deed), Some("configure")) = (&filter.r#do, filter.r#in.as_deref()) {
            filter.commit(deed, None)?;
        }
        Ok(filter)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        if let Some(deed) = self.deed_in("request-body", exchange) {
            exchange.request().stream_body(deed)?;
        }
        self.act("request", exchange)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        if let Some(deed) = self.deed_in("response-body", exchange) {
            exchange.response().stream_body(deed)?;
        }
        self.act("response", exchange)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        if let Some(first) = body.read()? {
            body.write(first)?;
        }
        self.commit(str::from_utf8(body.state())?, None)?;
        while let Some(chunk) = body.read()? {
            body.write(chunk)?;
        }
        Ok(())
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        self.act("complete", exchange).map(drop)
    }
}

impl Misbehaving {
    fn act(&self, hook: &str, exchange: &Exchange) -> Result<Verdict> {
        match self.deed_in(hook, exchange) {
            Some(deed) => self.commit(&deed, Some(exchange)),
            None => Ok(Verdict::Proceed),
        }
    }

    fn deed_in(&self, hook: &str, exchange: &Exchange) -> Option<String> {
        let deed = exchange.request().header("x-misbehave").or_else(|| self.r#do.clone())?;
        let chosen = exchange.request().header("x-misbehave-in").or_else(|| self.r#in.clone());
        (chosen.as_deref().unwrap_or("request") == hook).then_some(deed)
    }
}
