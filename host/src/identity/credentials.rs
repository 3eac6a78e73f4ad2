//! What the gateway shows an upstream to prove itself.

use std::sync::Arc;

use http::{HeaderName, HeaderValue};

use super::issuers::Issuers;
use crate::config::{self, ConfigError, Located};

pub(crate) struct Credentials {}

impl Credentials {
    /// Contacts nothing. `previous` is taken over, with its token, if nothing has changed.
    pub(crate) fn load(
        _settings: &Located<config::credentials::Credentials>,
        _issuers: &Issuers,
        _previous: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, ConfigError> {
        Ok(Arc::new(Self {}))
    }

    /// The header for one call, in place of any that the request has. An error is for the log.
    pub(crate) async fn header(self: &Arc<Self>) -> Result<(HeaderName, HeaderValue), String> {
        Err("there are no credentials".into())
    }

    /// The upstream has answered 401 to a call that carried this value.
    pub(crate) fn refused(&self, _value: &HeaderValue) {}
}
