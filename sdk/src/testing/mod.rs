//! A fake gateway for unit tests. It runs a filter natively, under the real gateway's rules.
//!
//! Make a [`Host`], grant it what gateway.toml would, [configure](Host::configure) the filter, and
//! run [`Request`]s through it.
//!
//! ```
//! use gatewright_sdk::prelude::*;
//! use gatewright_sdk::testing::{Host, Request, json};
//!
//! #[derive(serde::Deserialize)]
//! struct Plan {
//!     billing: Upstream,
//! }
//!
//! #[filter]
//! impl Filter for Plan {
//!     fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
//!         let plan = self.billing.send(Call::get("/plan"))?;
//!         exchange.request().set_header("x-plan", plan.body())?;
//!         Ok(Verdict::Proceed)
//!     }
//! }
//!
//! let host = Host::new();
//! host.upstream("billing", |_| Ok(Reply::new(StatusCode::OK).with_text("gold")));
//! let filter = host.configure::<Plan>(json!({ "billing": "billing" }))?;
//!
//! let outcome = filter.run(Request::get("/orders"));
//! assert_eq!(outcome.forwarded().header("x-plan"), Some("gold"));
//! assert_eq!(host.calls("billing").len(), 1);
//! # Ok::<(), Error>(())
//! ```
//!
//! The host's clock moves only when a test [advances](Host::advance) it, so a test can meet
//! [`limits.time`](Host::limit_time) without waiting. CPU time and memory are not limited, since
//! native code says little about either; `gatewright plugin test` applies those limits. A panic in
//! the filter fails the test.
//!
//! The plugin is named `test`, every upstream is at `127.0.0.1:8081`, and clients speak HTTP/1.1. A
//! token's issuer is its `iss`, or else the issuer's name, and `subject.claims` is never set.

mod body;
mod caller;
mod configured;
mod exchange;
mod failure;
mod flight;
mod forwarding;
mod host;
mod outcome;
mod prepared;
mod request;
mod run;
mod socket;
mod state;
pub(crate) mod sys;
mod telemetry;
mod wire;

use gatewright_rules::Violation;
/// For settings, claims and JSON bodies.
pub use serde_json::{Value, json};

pub use self::configured::Configured;
pub use self::host::Host;
pub use self::outcome::Outcome;
pub use self::request::Request;
pub use self::telemetry::LogLine;
use crate::{Error, ErrorKind};

/// The name of the fake host's one plugin, and the id of its one entry.
const PLUGIN: &str = "test";

fn refused(violation: Violation) -> Error {
    match violation {
        Violation::Invalid(cause) => invalid(cause),
        Violation::TooLarge(cause) => too_large(cause),
    }
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

fn too_large(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::TooLarge, message)
}
