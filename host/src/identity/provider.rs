//! An issuer's server: where its endpoints are, and the calls that the gateway makes to them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Deserialize;
use tokio::sync::Mutex;

use super::client_auth::{AuthMethod, Endpoint};
use super::jwks::Jwks;
use super::key::Key;
use crate::client::{Client, Limits, Url, is_downgrade};
use crate::config::token_scope::TENANT_PLACEHOLDER;
use crate::config::{self, ConfigError, KeySource, Located};
use crate::runtime::fair_share::{FairQueue, Owner, Permit};

pub(super) const LIMITS: Limits = Limits { time: Duration::from_secs(5), bytes: 1 << 20 };
const KEYCLOAK_KEYS: &str = "/protocol/openid-connect/certs";
const RETRY: Duration = Duration::from_secs(1);

const GRANTS_AT_ONCE: usize = 256;
const MOST_WAITING_GRANTS: usize = 16_384;
/// Longer than a call may take, so that a light client outlasts the calls that are ahead of it.
const LONGEST_WAIT_FOR_GRANT: Duration = Duration::from_secs(12);

/// Each is None if the issuer names no usable one.
pub(crate) struct Endpoints {
    /// For browsers, so at the public address.
    pub(crate) authorization: Option<Url>,
    /// For browsers, so at the public address.
    pub(crate) end_session: Option<Url>,
    pub(crate) token: Option<Endpoint>,
    pub(crate) introspection: Option<Endpoint>,
    pub(crate) revocation: Option<Endpoint>,
    /// Whether the issuer promises an `iss` parameter in every login's callback (RFC 9207).
    pub(crate) callbacks_have_iss: bool,
}

pub(super) struct Provider {
    pub(super) client: Client,
    /// By endpoint and client id, the method that worked after the other one was refused.
    pub(super) auth_methods: parking_lot::Mutex<HashMap<(Url, String), AuthMethod>>,
    /// The issuer's `url`, which its discovery document must repeat.
    name: String,
    /// Where browsers reach it.
    public: String,
    /// The base URL for the gateway's own calls, in place of `public`.
    internal: String,
    jwks: Option<Url>,
    introspection: Option<Url>,
    refresh: Duration,
    known: Mutex<Option<Discovered>>,
    grants: FairQueue,
}

struct Discovered {
    endpoints: Result<Arc<Endpoints>, String>,
    since: Instant,
}

#[derive(Deserialize)]
struct Document {
    issuer: String,
    jwks_uri: Option<String>,
    authorization_endpoint: Option<String>,
    end_session_endpoint: Option<String>,
    token_endpoint: Option<String>,
    introspection_endpoint: Option<String>,
    revocation_endpoint: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    introspection_endpoint_auth_methods_supported: Option<Vec<String>>,
    revocation_endpoint_auth_methods_supported: Option<Vec<String>>,
    authorization_response_iss_parameter_supported: Option<bool>,
}

impl Provider {
    /// Contacts nothing.
    pub(super) fn new(config: &config::Issuer) -> Result<Self, ConfigError> {
        let jwks = match &config.keys {
            KeySource::JwksUrl(url) => Some(url),
            KeySource::Discovery(url) => configured(url).map(|_| None)?,
            _ => None,
        };
        let name = config.url.clone().unwrap_or_default();
        // Entra ID serves its tenant-independent endpoints under `common`.
        let public = name.replace(TENANT_PLACEHOLDER, "common");
        let internal = match &config.internal_url {
            Some(url) => configured(url).map(|_| url.as_str())?,
            None => jwks.and_then(|url| url.strip_suffix(KEYCLOAK_KEYS)).unwrap_or(&public),
        };
        let blame = config.ca.as_ref().map_or(&config.name.location, |ca| &ca.location);
        Ok(Self {
            client: Client::new(config.ca.as_deref()).map_err(|cause| blame.error(cause))?,
            auth_methods: Default::default(),
            internal: internal.trim_end_matches('/').into(),
            name,
            public,
            jwks: jwks.map(configured).transpose()?,
            introspection: config.introspection_url.as_ref().map(configured).transpose()?,
            refresh: config.refresh,
            known: Mutex::default(),
            grants: FairQueue::new(GRANTS_AT_ONCE, MOST_WAITING_GRANTS, LONGEST_WAIT_FOR_GRANT),
        })
    }

    /// A turn to redeem a login's code or refresh token. It is never revoked, as the call spends that.
    pub(super) async fn wait_to_redeem(&self, owner: Owner) -> Result<Permit, String> {
        let turn = self.grants.acquire(owner).await.inspect(|turn| turn.set_revocable(false));
        turn.ok_or_else(|| "too many logins and renewals are waiting for the issuer".into())
    }

    pub(super) async fn keys(&self) -> Result<Vec<Key>, String> {
        let url = match &self.jwks {
            Some(url) => url.clone(),
            None => self.discover_jwks().await?,
        };
        let has_tenants = self.name.contains(TENANT_PLACEHOLDER);
        Ok(self.client.get_json::<Jwks>(&url, LIMITS).await?.signing_keys(has_tenants))
    }

    /// Discovered on first need, and again after `refresh`. The last good ones outlast an outage.
    pub(super) async fn endpoints(&self) -> Result<Arc<Endpoints>, String> {
        let mut known = self.known.lock().await;
        if let Some(Discovered { endpoints, since }) = &*known
            && since.elapsed() < if endpoints.is_ok() { self.refresh } else { RETRY }
        {
            return endpoints.clone();
        }
        let found = self.document().await.map(|it| Arc::new(self.endpoints_in(&it)));
        let earlier = known.take().and_then(|it| it.endpoints.ok());
        let endpoints = found.or_else(|cause| earlier.ok_or(cause));
        *known = Some(Discovered { endpoints: endpoints.clone(), since: Instant::now() });
        endpoints
    }

    pub(super) async fn introspection_url(&self) -> Result<Endpoint, String> {
        let url = match &self.introspection {
            Some(url) => Some(Endpoint::new(url.clone(), None)),
            None => self.endpoints().await?.introspection.clone(),
        };
        url.ok_or_else(|| "it names no introspection endpoint; set `introspection-url`".into())
    }

    async fn discover_jwks(&self) -> Result<Url, String> {
        let named = self.document().await?.jwks_uri;
        let jwks = named
            .and_then(|url| self.rebased(&url, &self.internal))
            .ok_or("the discovery document's jwks_uri is not an http or https URL")?;
        if self.gives_up_tls(&jwks) {
            return Err("the issuer is https but its jwks_uri is http; set `jwks-url`".into());
        }
        Ok(jwks)
    }

    async fn document(&self) -> Result<Document, String> {
        let url = http_url(&format!("{}/.well-known/openid-configuration", self.internal)).ok_or(
            "the issuer's `url` is not an http or https URL, so nothing can be discovered",
        )?;
        let document: Document = self.client.get_json(&url, LIMITS).await?;
        // A server with no public URL configured reports the URL that it was called at as its
        // issuer.
        let is_called_otherwise = self.internal != self.public.trim_end_matches('/');
        if document.issuer == self.name || is_called_otherwise && document.issuer == self.internal {
            return Ok(document);
        }
        let named: String = document.issuer.chars().take(200).collect();
        Err(format!(
            "the discovery document names another issuer, {named:?}; set `url` to that, and \
             `internal-url` too if the gateway reaches the server by another address"
        ))
    }

    fn endpoints_in(&self, document: &Document) -> Endpoints {
        let public = |url: &Option<String>| self.rebased(url.as_ref()?, &self.public);
        let token_methods = &document.token_endpoint_auth_methods_supported;
        // Most issuers list the methods once, and mean them for every endpoint.
        let internal = |url: &Option<String>, methods: &Option<Vec<String>>| {
            let url = self.rebased(url.as_ref()?, &self.internal);
            let url = url.filter(|url| !self.gives_up_tls(url))?;
            Some(Endpoint::new(url, methods.as_deref().or(token_methods.as_deref())))
        };
        Endpoints {
            authorization: public(&document.authorization_endpoint),
            end_session: public(&document.end_session_endpoint),
            token: internal(&document.token_endpoint, token_methods),
            introspection: internal(
                &document.introspection_endpoint,
                &document.introspection_endpoint_auth_methods_supported,
            ),
            revocation: internal(
                &document.revocation_endpoint,
                &document.revocation_endpoint_auth_methods_supported,
            ),
            callbacks_have_iss: document.authorization_response_iss_parameter_supported
                == Some(true),
        }
    }

    /// Moves a URL that is under either of the issuer's addresses to `base`.
    fn rebased(&self, url: &str, base: &str) -> Option<Url> {
        let under = |known: &String| {
            url.strip_prefix(known.trim_end_matches('/')).filter(|rest| rest.starts_with('/'))
        };
        match under(&self.public).or_else(|| under(&self.internal)) {
            Some(rest) => http_url(&format!("{}{rest}", base.trim_end_matches('/'))),
            None => http_url(url),
        }
    }

    fn gives_up_tls(&self, url: &Url) -> bool {
        http_url(&self.internal).is_some_and(|own| is_downgrade(&own, url))
    }
}

fn configured(url: &Located<String>) -> Result<Url, ConfigError> {
    http_url(url).ok_or_else(|| {
        url.location.error("this URL cannot be called").with_fix("check its host and port")
    })
}

fn http_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}
