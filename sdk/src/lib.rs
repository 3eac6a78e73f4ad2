//! Write filters for the Gatewright API gateway, and test them with plain `cargo test`.
//!
//! A filter is a type that implements [`Filter`]. Its settings come from its entry in
//! gateway.toml, and every call to the gateway is an ordinary blocking call.
//!
//! ```
//! use gatewright_sdk::prelude::*;
//!
//! #[derive(serde::Deserialize)]
//! struct RequireHeader {
//!     header: HeaderName,
//! }
//!
//! #[filter]
//! impl Filter for RequireHeader {
//!     fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
//!         if exchange.request().header(&self.header).is_some() {
//!             return Ok(Verdict::Proceed);
//!         }
//!         let detail = format!("send the {} header", self.header);
//!         Ok(Reply::problem(exchange, StatusCode::BAD_REQUEST, Some(&detail)).into())
//!     }
//! }
//!
//! // In a test:
//! use gatewright_sdk::testing::{Host, Request, json};
//!
//! let filter = Host::new().configure::<RequireHeader>(json!({ "header": "X-Tenant" }))?;
//! assert_eq!(filter.run(Request::get("/")).status(), 400);
//! assert_eq!(filter.run(Request::get("/").with_header("x-tenant", "acme")).status(), 200);
//! # Ok::<(), Error>(())
//! ```
//!
//! Give the crate `crate-type = ["cdylib"]`, and `cargo build --release --target wasm32-wasip2`
//! makes the plugin.
//!
//! | To | Use |
//! |---|---|
//! | Read and change the request and the response | [`Exchange`], [`Message`], [`BodyStream`] |
//! | Answer the client | [`Reply`] |
//! | Call another service | [`Upstream`] |
//! | Keep state between requests | [`Store`], [`Bucket`], [`Leases`] |
//! | See a WebSocket's messages | [`websocket`] |
//! | Work without a request | [`Timer`] |
//! | Read a data file | [`file_path`] |
//! | Verify a token, or look up an API key | [`Issuer`], [`ApiKey`] |
//! | Report | [`log`], [`metrics`] |
//! | Take settings | [`settings`] |
//! | Test | `testing`, in native builds |
//!
//! The default feature `allocator` makes small allocations cheaper. Turn it off to set a
//! `#[global_allocator]` of your own.

#![warn(missing_docs)]

#[cfg(all(feature = "allocator", any(target_arch = "wasm32", test)))]
mod allocator;
mod api_key;
mod error;
mod exchange;
mod filter;
mod jwt;
mod limiter;
pub mod log;
mod message;
pub mod metrics;
mod outbound;
mod reply;
pub mod settings;
mod sibling;
mod store;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;
mod timer;
pub mod websocket;

// The seam: the same calls, answered by the gateway or by the fake host.
#[cfg(target_arch = "wasm32")]
mod sys;
#[cfg(not(target_arch = "wasm32"))]
use testing::sys;

/// Exports an `impl Filter` block as the crate's plugin. A crate has one.
///
/// It tells the gateway which hooks the block defines, so that the others cost nothing. It also
/// fills in what the block leaves out:
///
/// - Without `configure`, the filter's own fields are its settings.
/// - With `configure`, `type Settings` is the type of its argument.
///
/// Forgetting the attribute is a compile error:
///
/// ```compile_fail,E0277
/// # use gatewright_sdk::prelude::*;
/// struct Forgotten;
///
/// impl Filter for Forgotten {
///     type Settings = ();
///     fn configure((): ()) -> Result<Self> { Ok(Self) }
/// }
/// ```
///
/// So is an `on_body` that nothing could ask for:
///
/// ```compile_fail
/// # use gatewright_sdk::prelude::*;
/// #[derive(serde::Deserialize)]
/// struct NeverCalled;
///
/// #[filter]
/// impl Filter for NeverCalled {
///     fn on_body(&self, _body: &BodyStream) -> Result<()> { Ok(()) }
/// }
/// ```
pub use gatewright_sdk_macros::filter;
pub use http;

pub use crate::api_key::ApiKey;
pub use crate::error::{Context, Error, ErrorKind, Result};
pub use crate::exchange::{Caller, Exchange, Forward, PROPERTIES, reserve_header};
pub use crate::filter::{Filter, Verdict};
pub use crate::jwt::{Claims, Issuer, Rejection};
pub use crate::limiter::{Allowance, Bucket, Leases};
pub use crate::message::{BodyStream, Message, Side};
pub use crate::outbound::{Call, Upstream};
pub use crate::reply::Reply;
pub use crate::sibling::Sibling;
pub use crate::store::Store;
pub use crate::timer::Timer;

/// What most filters use: `use gatewright_sdk::prelude::*;`.
pub mod prelude {
    pub use http::{Method, StatusCode};

    pub use crate::settings::HeaderName;
    pub use crate::{
        BodyStream, Bucket, Call, Context, Error, ErrorKind, Exchange, Filter, Forward, Issuer,
        Leases, Rejection, Reply, Result, Side, Store, Timer, Upstream, Verdict, filter, log,
        metrics, websocket,
    };
}

/// The time of day. Unlike `SystemTime::now`, it follows the fake host's clock in tests.
pub fn now() -> std::time::SystemTime {
    sys::now()
}

/// Where `std::fs` finds one of the plugin's `files`. That is `/files/NAME` in the gateway, and in tests
/// the path that the fake host was given.
///
/// A file is read-only, and never changes: when it is replaced, so is the filter. All copies of a filter
/// share it, so keep it open and seek in it. What is read into memory counts for each copy.
pub fn file_path(name: &str) -> std::path::PathBuf {
    sys::file_path(name)
}

/// What `#[filter]` expands to. Not part of the API.
#[doc(hidden)]
pub mod __private {
    pub use crate::filter::Hooks;
    pub use crate::settings::describe::{Describe, SettingsOf};
    #[cfg(target_arch = "wasm32")]
    pub use crate::sys::{Exported, bindings};
}

#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($filter:ty) => {
        const _: () = {
            type Plugin = $crate::__private::Exported<$filter>;
    $crate::__private::bindings::export!(Plugin with_types_in $crate::__private::bindings);
        };
    };
}

// Natively there is nothing to export, but the filter must count as used.
#[cfg(not(target_arch = "wasm32"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __export {
    ($filter:ty) => {
        const _: () = {
            let _ = <$filter as $crate::Filter>::configure;
        };
    };
}
