//! `[[error-pages]]`: what browsers get in place of the gateway's own error answers.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::statuses::Statuses;
use super::{ConfigError, Located};

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct ErrorPage {
    /// Statuses from 400 up, or classes such as "5xx". Default: all of them.
    statuses: Option<Located<Statuses>>,
    /// The page. It may use {status}, {title} and {request-id}. Required.
    pub(crate) html: Located<String>,
}

impl ErrorPage {
    pub(crate) fn covers(&self, status: StatusCode) -> bool {
        status.as_u16() >= 400 && self.statuses.as_ref().is_none_or(|it| it.has(status))
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let mut others = (200..400).filter_map(|code| StatusCode::from_u16(code).ok());
        if let Some(statuses) = &self.statuses
            && (statuses.is_empty() || others.any(|status| statuses.has(status)))
        {
            let error = statuses.location.error("an error page is for statuses from 400 to 599");
            return Err(error.with_fix("list some of those, or remove the key to cover them all"));
        }
        if !self.html.contains(['<', '{']) {
            let error = self.html.location.error("html: expected the page itself");
            return Err(error.with_fix("to read it from a file, write \"${file:error.html}\""));
        }
        Ok(())
    }
}
