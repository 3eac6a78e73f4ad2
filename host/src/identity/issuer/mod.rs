//! One `[issuers.NAME]`, ready to verify tokens.

mod logout;

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::claims::Claims;
use super::introspection::Introspector;
use super::key::{Family, Key};
use super::key_set::{KeySet, Signature, Verified};
use super::pem;
use super::provider::Provider;
use super::refresh::Refresher;
use super::revocation::Revocations;
use super::rules::{Purpose, Rules, unix_time};
use super::token::{MALFORMED, Token, is_opaque};
use crate::config::issuer::OAuthClient;
use crate::config::{self, ConfigError, KeySource, Located};
use crate::exchange::ClientCertificate;
use crate::runtime::carryover::Inherit;
use crate::runtime::fair_share::Owner;

const MAX_TOKEN_BYTES: usize = 32 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    /// The token is not acceptable. The text is fit for the client, and for a quoted header value.
    Token(&'static str),
    /// It cannot be checked now. The text is for the log.
    Unavailable(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    /// The issuer is asked only about a token that has no signature to check.
    Verify,
    /// The issuer must also say that the token is still active.
    Introspect,
}

pub(crate) struct Issuer {
    config: config::Issuer,
    rules: Rules,
    pub(super) provider: Arc<Provider>,
    keys: Arc<ArcSwap<KeySet>>,
    /// None when no keys are fetched.
    refresher: Option<Arc<Refresher>>,
    introspector: Option<Introspector>,
    pub(super) revocations: Arc<Revocations>,
    /// Whether this table, or another with the same `url`, has a client. If not, no logouts can
    /// arrive, so tokens are accepted even when the logout store is unreadable.
    may_log_out: bool,
    task: OnceLock<JoinHandle<()>>,
}

impl Inherit for Issuer {
    /// The served issuer stays, with its keys, if the settings are equal and the `ca` file still
    /// holds the same authorities.
    fn inherit(self, served: &Arc<Self>) -> Arc<Self> {
        let is_same = self.config == served.config
            && self.may_log_out == served.may_log_out
            && self.provider.client.trusts_the_same_as(&served.provider.client)
            && Arc::ptr_eq(&self.revocations, &served.revocations);
        if is_same { served.clone() } else { Arc::new(self) }
    }
}

impl Issuer {
    /// Contacts nothing.
    pub(super) fn new(
        config: &config::Issuer,
        revocations: &Arc<Revocations>,
        may_log_out: bool,
    ) -> Result<Self, ConfigError> {
        let provider = Arc::new(Provider::new(config)?);
        let key = match &config.keys {
            KeySource::PublicKey(text) => Some(public_key(text)?),
            KeySource::Secret(secret) => Key::bare(Family::Secret, &secret.value),
            _ => None,
        };
        let keys = Arc::new(ArcSwap::from_pointee(KeySet::new(key.into_iter().collect())));
        let is_published = matches!(config.keys, KeySource::Discovery(_) | KeySource::JwksUrl(_));
        let refresher = is_published.then(|| {
            Arc::new(Refresher::new(&config.name, provider.clone(), config.refresh, keys.clone()))
        });
        Ok(Self {
            config: config.clone(),
            rules: Rules::new(config),
            introspector: Introspector::new(config, &provider),
            provider,
            keys,
            refresher,
            revocations: revocations.clone(),
            may_log_out,
            task: OnceLock::new(),
        })
    }

    /// Follows keys and revocations on `runtime` until it is dropped. Later calls do nothing.
    pub(crate) fn start(&self, runtime: &Handle) {
        self.revocations.start(runtime);
        if let Some(refresher) = &self.refresher {
            self.task.get_or_init(|| runtime.spawn(refresher.clone().run()));
        }
    }

    pub(crate) fn settings(&self) -> &config::Issuer {
        &self.config
    }

    /// The gateway as this issuer's client: `client-id` and `client-secret`.
    pub(crate) fn client(&self) -> Option<&OAuthClient> {
        self.config.client.as_ref()
    }

    /// Checks an access token that came on a connection with this client certificate. Waits only
    /// if keys or an answer have to be fetched for it, and only then may it ask for its `owner`.
    pub(crate) async fn check(
        &self,
        token: &str,
        check: Check,
        certificate: Option<&ClientCertificate>,
        owner: impl Fn() -> Owner,
    ) -> Result<Arc<Claims>, Rejection> {
        check_size(token)?;
        let cached = self.keys.load().recall(token, unix_time());
        let claims = match cached {
            Some(cached) if check == Check::Verify && cached.is_for_us => cached.claims,
            // Boxed, so that the future stays small for the usual case above.
            cached => Box::pin(self.examine(token, cached, check, owner())).await?,
        };
        // Check logouts and the certificate binding on every request. The caches are shared by all
        // connections, and a logout does not clear them.
        let claims = self.unless_logged_out(token, claims, owner).await?;
        claims.binding.check(certificate).map_err(Rejection::Token)?;
        Ok(claims)
    }

    /// The caller checks the nonce.
    pub(crate) async fn verify_id_token(
        &self,
        token: &str,
        client_id: &str,
    ) -> Result<Arc<Claims>, Rejection> {
        Ok(self.verify_signed(token, Purpose::Id(client_id), Owner::default()).await?.claims)
    }

    async fn examine(
        &self,
        token: &str,
        cached: Option<Verified>,
        check: Check,
        owner: Owner,
    ) -> Result<Arc<Claims>, Rejection> {
        let has_no_keys = matches!(self.config.keys, KeySource::Introspection);
        let may_ask = check == Check::Introspect || self.config.opaque_tokens;
        let purpose = if may_ask { Purpose::Introspection } else { Purpose::Access };
        let signed = match cached {
            Some(cached) if may_ask => Some(cached),
            _ if token.is_empty() => return Err(Rejection::Token(MALFORMED)),
            _ if has_no_keys || self.config.opaque_tokens && is_opaque(token) => None,
            _ => Some(self.verify_signed(token, purpose, owner).await?),
        };
        match (signed, &self.introspector) {
            (Some(signed), _) if check == Check::Verify && signed.is_for_us => Ok(signed.claims),
            (signed, Some(asker)) => {
                asker.check(token, signed.as_ref().map(|it| &*it.claims), &self.rules, owner).await
            }
            (_, None) => {
                Err(Rejection::Unavailable("the issuer is not set up for introspection".into()))
            }
        }
    }

    async fn verify_signed(
        &self,
        text: &str,
        purpose: Purpose<'_>,
        owner: Owner,
    ) -> Result<Verified, Rejection> {
        check_size(text)?;
        let token = Token::parse(text).map_err(Rejection::Token)?;
        // Check `iss` first, so that another issuer's token does not wait for this issuer's keys.
        self.rules.check_issuer(&token.payload).map_err(Rejection::Token)?;
        let (keys, signature) = match &self.refresher {
            Some(refresher) => {
                self.check_with_published_keys(refresher, &token, purpose, owner).await?
            }
            None => self.check_signature(&token),
        };
        if signature == Signature::UnknownKey && self.refresher.is_some() {
            return Err(Rejection::Token("the token is not signed by a key of this issuer"));
        }
        if signature != Signature::Good {
            return Err(Rejection::Token("the token's signature is wrong"));
        }
        let until = self.rules.check(&token, purpose, unix_time()).map_err(Rejection::Token)?;
        let is_for_us = self.rules.check_recipient(&token.payload).is_ok();
        let verified = Verified { claims: Arc::new(token.into_claims()), until, is_for_us };
        if matches!(purpose, Purpose::Access | Purpose::Introspection) {
            keys.remember(text, verified.clone());
        }
        Ok(verified)
    }

    async fn check_with_published_keys(
        &self,
        refresher: &Refresher,
        token: &Token<'_>,
        purpose: Purpose<'_>,
        owner: Owner,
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
        // A token that would be refused anyway is not worth a fetch.
        if signature == Signature::UnknownKey
            && self.rules.check(token, purpose, unix_time()).is_ok()
        {
            refresher.demand(owner.client).await;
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

fn check_size(token: &str) -> Result<(), Rejection> {
    match token.len() {
        ..=MAX_TOKEN_BYTES => Ok(()),
        _ => Err(Rejection::Token("the token is too large")),
    }
}

fn public_key(text: &Located<String>) -> Result<Key, ConfigError> {
    pem::public_key(text).map_err(|cause| {
        text.location.error(cause).with_fix(
            "give an RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519 public key, or its \
             certificate",
        )
    })
}
