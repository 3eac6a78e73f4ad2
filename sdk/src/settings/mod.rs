//! How a filter's entry in gateway.toml becomes its settings.
//!
//! Settings are any type that derives `serde::Deserialize`. They are read more forgivingly than
//! serde would, and more strictly:
//!
//! - The key `max-age` fills the field `max_age`.
//! - A string may stand for a number or a boolean, since `"${LIMIT}"` is always a string.
//! - One value may stand for a list of one.
//! - An unknown key is refused with the nearest right spelling.
//! - An error starts with the setting's path, by which the gateway finds its line, and does not
//!   repeat the value, which may be a secret.
//!
//! serde reads `flatten` fields and `untagged` enums by itself, without these rules.
//!
//! [`Upstream`](crate::Upstream), [`Issuer`](crate::Issuer), [`Store`](crate::Store) and this
//! module's types can be fields, and check themselves. With the feature `schema` they also
//! implement `schemars::JsonSchema`, so that settings can derive it. `gatewright plugin build` then
//! embeds their schema, for editors.
//!
//! ```
//! use gatewright_sdk::settings::{Duration, HeaderName, Secret};
//!
//! #[derive(serde::Deserialize)]
//! struct Settings {
//!     header: HeaderName,        // header = "X-Signature"
//!     secret: Secret,            // secret = "${WEBHOOK_SECRET}"
//!     max_age: Option<Duration>, // max-age = "5m"
//!     #[serde(default)]
//!     events: Vec<String>,       // events = "push", or ["push", "ping"]
//! }
//! ```

pub(crate) mod describe;
mod mistake;
mod reader;
#[cfg(feature = "schema")]
mod schema;
mod types;

use serde::de::DeserializeOwned;

#[cfg(feature = "schema")]
pub use self::schema::{assert_schema, schema};
pub use self::types::{Duration, HeaderName, Secret, Size};
use crate::{Error, ErrorKind, Result};

pub(crate) fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    let value: serde_json::Value = crate::message::parse_json(json.as_bytes())?;
    T::deserialize(reader::Reader(&value))
        .map_err(|mistake| Error::new(ErrorKind::Invalid, mistake.to_string()))
}
