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
//! It does not limit CPU time or memory, and a panic in the filter fails the test.

mod body;
mod exchange;
mod flight;
mod headers;
mod host;
mod path;
mod prepared;
mod request;
mod run;
mod state;
pub(crate) mod sys;
mod telemetry;

/// For settings, claims and JSON bodies.
pub use serde_json::{Value, json};

pub use self::host::Host;
pub use self::request::Request;
pub use self::run::{Configured, Outcome};
pub use self::telemetry::LogLine;
use crate::{Error, ErrorKind};

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

fn too_large(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::TooLarge, message)
}
