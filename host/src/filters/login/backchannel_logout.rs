//! `backchannel-logout`: where an issuer reports that a login has ended (OpenID Connect
//! Back-Channel Logout 1.0).

use std::sync::Arc;
use std::time::Duration;

use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::LoginFilter;
use crate::chain::Filter;
use crate::config::{self, ConfigError, Located, Settings, Time};
use crate::exchange::{Exchange, Failure, Kind, Response, Verdict};
use crate::identity::{Issuer, Rejection};
use crate::sandbox::Services;
use crate::telemetry::log;

const MAX_BODY_BYTES: usize = 64 << 10;

/// Takes an issuer's logout calls, and refuses those sessions' tokens from then on.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Table {
    /// An issuer with a `client-id`. Required.
    issuer: Located<String>,
    /// Other clients whose logouts are accepted too.
    #[serde(default)]
    clients: Vec<String>,
    /// How long a logout still counts once it is dropped from a full list. Default: without end.
    remember: Option<Time>,
}

pub(super) struct BackchannelLogout {
    issuer: Arc<Issuer>,
    /// A logout token must be addressed to one of these.
    clients: Vec<String>,
    remember: Option<Duration>,
}

pub(super) fn build(
    settings: &Settings,
    services: &Services,
) -> Result<Arc<dyn Filter>, ConfigError> {
    let Table { issuer: name, mut clients, remember } = settings.read()?;
    let known = services.issuers.keys().map(String::as_str);
    let unknown = || config::unknown_name("issuer", &name, known);
    let issuer = services.issuers.get(name.as_str()).ok_or_else(unknown)?;
    let own = issuer.client().ok_or_else(|| {
        let error = name.location.error(format!("[issuers.{}] has no client-id", *name));
        error.with_fix("set it to the client whose back-channel logout URL leads to this route")
    })?;
    clients.push(own.id.clone());
    clients.extend_from_slice(&issuer.settings().clients);
    let remember = remember.map(|time| time.0);
    let logout = BackchannelLogout { issuer: issuer.clone(), clients, remember };
    Ok(Arc::new(LoginFilter::BackchannelLogout(logout)))
}

impl BackchannelLogout {
    pub(super) async fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        let mut response = self.answer(exchange).await?;
        response.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Ok(Verdict::Reply(Box::new(response)))
    }

    async fn answer(&self, exchange: &mut Exchange) -> Result<Response, Failure> {
        if exchange.request.head.method != Method::POST {
            let mut response = Response::problem(StatusCode::METHOD_NOT_ALLOWED, &exchange.facts);
            response.headers.insert(ALLOW, HeaderValue::from_static("POST"));
            exchange.facts.reason = Some("a logout must be a POST".into());
            return Ok(response);
        }
        let account = exchange.account().clone();
        let form = exchange.request.body.gather(MAX_BODY_BYTES, &account).await?;
        let token = form_urlencoded::parse(&form).find(|(name, _)| name == "logout_token");
        let ended = match token {
            Some((_, token)) => {
                self.issuer.log_out(&token, &self.clients, self.remember, exchange.owner()).await
            }
            None => Err(Rejection::Token("the form has no logout_token")),
        };
        match ended {
            Ok(()) => {
                log!(Info, "a login has ended", issuer = self.issuer.settings().name.value);
                Ok(Response::local(StatusCode::OK, HeaderMap::new(), ""))
            }
            Err(Rejection::Token(why)) => {
                exchange.facts.note_failure(&Failure::new(Kind::BadRequest, why));
                let body =
                    serde_json::json!({ "error": "invalid_request", "error_description": why });
                let json = (CONTENT_TYPE, HeaderValue::from_static("application/json"));
                Ok(Response::local(
                    StatusCode::BAD_REQUEST,
                    HeaderMap::from_iter([json]),
                    body.to_string(),
                ))
            }
            Err(Rejection::Unavailable(cause)) => Err(Failure::new(Kind::Unavailable, cause)),
        }
    }
}
