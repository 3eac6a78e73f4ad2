//! One `[issuers.NAME]`, ready to verify tokens.

use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::claims::Claims;
use super::fetch::{Location, Publisher};
use super::key::{Family, Key};
use super::key_set::{KeySet, Signature};
use super::pem;
use super::refresh::Refresher;
use super::token::{Rules, Token};
use crate::client::Client;
use crate::config::{self, ConfigError, KeySource, Located};

const MAX_TOKEN_BYTES: usize = 32 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    /// The token is not acceptable. The text is fit for the client, and for a quoted header value.
    Token(&'static str),
    /// There are no keys to check it with. The text is for the log.
    Unavailable(String),
}

pub(crate) struct Issuer {
    config: config::Issuer,
    rules: Rules,
    keys: Arc<ArcSwap<KeySet>>,
    /// None when the key is in the configuration.
    refresher: Option<Arc<Refresher>>,
    task: OnceLock<JoinHandle<()>>,
}

impl Issuer {
    /// Contacts nothing.
    pub(crate) fn new(name: &str, config: &config::Issuer) -> Result<Arc<Self>, ConfigError> {
        let (key, publisher) = match &config.keys {
            KeySource::Discovery(url) => {
                (None, Some(publisher(config, url, Location::discovery(url))?))
            }
            KeySource::JwksUrl(url) => (None, Some(publisher(config, url, Location::jwks(url))?)),
            KeySource::PublicKey(text) => (Some(public_key(text)?), None),
            KeySource::Secret(secret) => {
                (Key::bare(Family::Secret, secret.expose().as_bytes()), None)
            }
        };
        let keys = Arc::new(ArcSwap::from_pointee(KeySet::new(key.into_iter().collect())));
        let refresher = publisher.map(|publisher| {
            Arc::new(Refresher::new(name, publisher, config.refresh, keys.clone()))
        });
        let rules = Rules {
            issuer: config.url.clone(),
            audiences: config.audience.clone(),
            leeway: config.leeway.as_secs_f64(),
        };
        Ok(Arc::new(Self { config: config.clone(), rules, keys, refresher, task: OnceLock::new() }))
    }

    /// Whether a reload may keep this issuer in place of `newer`: they have equal settings, and
    /// the `ca` file still holds the same authorities.
    pub(crate) fn is_same_as(&self, newer: &Self) -> bool {
        let refreshers = self.refresher.as_ref().zip(newer.refresher.as_ref());
        self.config == newer.config
            && refreshers.is_none_or(|(old, new)| old.client().trusts_the_same_as(new.client()))
    }

    /// Fetches keys on `runtime` from now until the issuer is dropped. Later calls do nothing.
    pub(crate) fn start(&self, runtime: &Handle) {
        if let Some(refresher) = &self.refresher {
            self.task.get_or_init(|| runtime.spawn(refresher.clone().run()));
        }
    }

    /// Waits only if keys have to be fetched for this token.
    pub(crate) async fn verify(&self, token: &str) -> Result<Arc<Claims>, Rejection> {
        if token.len() > MAX_TOKEN_BYTES {
            return Err(Rejection::Token("the token is too large"));
        }
        if let Some(claims) = self.keys.load().recall(token, unix_time()) {
            return Ok(claims);
        }
        // Boxed, so that the future stays small for the usual case above.
        Box::pin(self.verify_anew(token)).await
    }

    async fn verify_anew(&self, text: &str) -> Result<Arc<Claims>, Rejection> {
        let token = Token::parse(text).map_err(Rejection::Token)?;
        let (keys, signature) = match &self.refresher {
            Some(refresher) => self.check_with_published_keys(refresher, &token).await?,
            None => self.check_signature(&token),
        };
        if signature == Signature::UnknownKey && self.refresher.is_some() {
            return Err(Rejection::Token("the token is not signed by a key of this issuer"));
        }
        if signature != Signature::Good {
            return Err(Rejection::Token("the token's signature is wrong"));
        }
        let until = self.rules.check(&token, unix_time()).map_err(Rejection::Token)?;
        let claims = Arc::new(token.into_claims());
        keys.remember(text, claims.clone(), until);
        Ok(claims)
    }

    async fn check_with_published_keys(
        &self,
        refresher: &Refresher,
        token: &Token<'_>,
    ) -> Result<(Arc<KeySet>, Signature), Rejection> {
        if token.algorithm.needs_secret() {
            return Err(Rejection::Token("the token's algorithm is not accepted"));
        }
        if self.keys.load().is_empty() {
            refresher.first_fetch().await;
        }
        let (keys, signature) = self.check_signature(token);
        if keys.is_empty() {
            return Err(Rejection::Unavailable(refresher.why_no_keys()));
        }
        // An expired token, or another issuer's, is not worth a fetch.
        if signature == Signature::UnknownKey && self.rules.check(token, unix_time()).is_ok() {
            refresher.demand().await;
            if !Arc::ptr_eq(&keys, &self.keys.load()) {
                return Ok(self.check_signature(token));
            }
        }
        Ok((keys, signature))
    }

    fn check_signature(&self, token: &Token<'_>) -> (Arc<KeySet>, Signature) {
        let keys = self.keys.load_full();
        let signature = keys.check(token);
        (keys, signature)
    }
}

impl Drop for Issuer {
    fn drop(&mut self) {
        if let Some(task) = self.task.get() {
            task.abort();
        }
    }
}

fn publisher(
    config: &config::Issuer,
    url: &Located<String>,
    location: Option<Location>,
) -> Result<Publisher, ConfigError> {
    let location = location.ok_or_else(|| {
        let error = url.location.error("keys cannot be fetched from this URL");
        error.with_fix("check its host and port")
    })?;
    let blame = config.ca.as_ref().map_or(&url.location, |ca| &ca.location);
    let client = Client::new(config.ca.as_deref()).map_err(|cause| blame.error(cause))?;
    Ok(Publisher { client, location })
}

fn public_key(text: &Located<String>) -> Result<Key, ConfigError> {
    pem::public_key(text).map_err(|cause| {
        text.location.error(cause).with_fix(
            "give an RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519 public key, or its \
             certificate",
        )
    })
}

/// A clock that stands before 1970 is broken, and makes every token expired.
fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(f64::INFINITY, |since| since.as_secs_f64())
}
