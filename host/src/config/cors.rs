//! The keys of `[cors]`, and of a route's `cors`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::units::AnyDuration;
use super::{Header, Located};

/// `Origin` is what the reader parses each of `origins` into.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct CorsTable<Origin> {
    /// Who may call, such as `https://*.example.com`, or "*". Required.
    pub(crate) origins: Located<Vec<Located<Origin>>>,
    /// The methods that they may use. Default: any.
    pub(crate) methods: Option<Located<Vec<Located<String>>>>,
    /// The headers that a preflight may ask for. Default: any.
    pub(crate) headers: Option<Vec<Header>>,
    /// Further response headers that a page may read.
    pub(crate) expose_headers: Option<Located<Vec<Header>>>,
    /// Let pages send cookies. Default: false.
    #[serde(default)]
    pub(crate) credentials: bool,
    /// How long a browser may remember a preflight's answer.
    #[serde(default, with = "AnyDuration")]
    pub(crate) max_age: Option<Duration>,
}
