//! The credentials that the gateway sends to an upstream: a fixed secret, or an OAuth token.
//!
//! A token is fetched with the client credentials grant on first use. Shortly before it expires, a
//! request starts a background fetch and goes on with the old token. After a 401 from the upstream,
//! the next request waits for a new one. Only one fetch runs at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use http::header::HOST;
use http::{HeaderName, HeaderValue};
use tokio::sync::Mutex;

use super::issuers::Issuers;
use super::login::grant::{self, GrantError, Registration};
use crate::config::credentials::Proof;
use crate::config::{self, ConfigError, Located};
use crate::exchange::headers;
use crate::telemetry::log;

/// The least time between a failed fetch and the next.
const RETRY: Duration = Duration::from_secs(1);
/// The least time between fetches caused by a 401. An upstream may answer 401 for other reasons,
/// and clients could use that to flood the issuer.
const BETWEEN_REFUSALS: Duration = Duration::from_secs(5);

pub(crate) struct Credentials {
    settings: config::credentials::Credentials,
    source: CredentialSource,
}

enum CredentialSource {
    Fixed(HeaderValue),
    Fetched(Arc<Fetcher>),
}

struct Fetcher {
    registration: Registration,
    parameters: Vec<(String, String)>,
    token: ArcSwapOption<Token>,
    /// Held during a fetch. Holds the time and cause of the last failure.
    fetching: Arc<Mutex<Option<(Instant, String)>>>,
}

struct Token {
    value: HeaderValue,
    /// A 401 before this time is not blamed on the token.
    trusted_until: Instant,
    stale_at: Instant,
    expires_at: Instant,
    was_refused: AtomicBool,
}

impl Credentials {
    /// Contacts nothing.
    pub(crate) fn new(
        settings: &Located<config::credentials::Credentials>,
        issuers: &Issuers,
    ) -> Result<Arc<Self>, ConfigError> {
        let header = &settings.header;
        if header == HOST || headers::is_framing(header) || headers::is_hop_by_hop(header) {
            let error = settings.location.error(format!("`{header}` cannot carry credentials"));
            return Err(error.with_fix("choose a header such as Authorization or X-Api-Key"));
        }
        let source = match &settings.proof {
            Proof::Secret(value) => CredentialSource::Fixed(value.clone()),
            Proof::Token { issuer, client, parameters } => {
                let registration = Registration::find(issuer, client.as_ref(), issuers)?;
                if registration.client.secret.is_none() {
                    let error = issuer.location.error("a client without a secret gets no token");
                    return Err(error.with_fix("set client-secret beside the issuer's client-id"));
                }
                CredentialSource::Fetched(Arc::new(Fetcher {
                    registration,
                    parameters: parameters.clone(),
                    token: ArcSwapOption::empty(),
                    fetching: Arc::default(),
                }))
            }
        };
        Ok(Arc::new(Self { settings: settings.value.clone(), source }))
    }

    /// The header for one call, in place of any that the request has. An error is for the log.
    pub(crate) async fn header(self: &Arc<Self>) -> Result<(HeaderName, HeaderValue), String> {
        let value = match &self.source {
            CredentialSource::Fixed(value) => value.clone(),
            CredentialSource::Fetched(fetcher) => match fetcher.cached() {
                Some(value) => value,
                None => Box::pin(fetcher.wait_for_token()).await?,
            },
        };
        Ok((self.settings.header.clone(), value))
    }

    /// The upstream has answered 401 to a call that carried this value.
    pub(crate) fn refused(&self, value: &HeaderValue) {
        if let CredentialSource::Fetched(fetcher) = &self.source
            && let Some(token) = &*fetcher.token.load()
            && token.value == value
            && token.trusted_until <= Instant::now()
        {
            token.was_refused.store(true, Relaxed);
        }
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        let issuer = |it: &Self| match &it.source {
            CredentialSource::Fixed(_) => None,
            CredentialSource::Fetched(fetcher) => Some(Arc::as_ptr(&fetcher.registration.issuer)),
        };
        self.settings == other.settings && issuer(self) == issuer(other)
    }
}

impl Fetcher {
    /// The cached token, if usable. If it is near its expiry, a background fetch is started.
    fn cached(self: &Arc<Self>) -> Option<HeaderValue> {
        let (token, now) = (self.token.load(), Instant::now());
        let token = token.as_ref().filter(|token| token.is_usable(now))?;
        if token.stale_at <= now
            && let Ok(mut failure) = self.fetching.clone().try_lock_owned()
        {
            let fetcher = self.clone();
            tokio::spawn(async move { fetcher.renew(&mut failure).await });
        }
        Some(token.value.clone())
    }

    async fn wait_for_token(&self) -> Result<HeaderValue, String> {
        let mut failure = self.fetching.lock().await;
        self.renew(&mut failure).await;
        let token = self.token.load_full().filter(|token| Instant::now() < token.expires_at);
        token.map(|token| token.value.clone()).ok_or_else(|| match &*failure {
            Some((_, cause)) => cause.clone(),
            None => "the issuer's token had expired when it arrived".into(),
        })
    }

    /// Fetches a token, unless another request has just fetched one or just failed to.
    async fn renew(&self, failure: &mut Option<(Instant, String)>) {
        let (old, now) = (self.token.load_full(), Instant::now());
        if old.as_ref().is_some_and(|old| old.is_usable(now) && now < old.stale_at) {
            return;
        }
        if failure.as_ref().is_none_or(|(at, _)| now >= *at + RETRY) {
            let follows_refusal = old.as_ref().is_some_and(|old| old.was_refused.load(Relaxed));
            match self.fetch(follows_refusal).await {
                Ok(token) => {
                    self.token.store(Some(Arc::new(token)));
                    *failure = None;
                }
                Err(cause) => {
                    if failure.as_ref().is_none_or(|(_, earlier)| *earlier != cause) {
                        log!(Warn, "cannot get a token for an upstream", cause = cause);
                    }
                    *failure = Some((Instant::now(), cause));
                }
            }
        }
        // If no new token could be fetched, keep using the refused one.
        old.inspect(|old| old.was_refused.store(false, Relaxed));
    }

    async fn fetch(&self, follows_refusal: bool) -> Result<Token, String> {
        let own = self.parameters.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let form = Vec::from_iter([("grant_type", "client_credentials")].into_iter().chain(own));
        let tokens =
            self.registration.request_tokens(&form).await.map_err(GrantError::into_cause)?;
        let now = Instant::now();
        Ok(Token {
            value: grant::bearer(&tokens.access_token)?,
            trusted_until: if follows_refusal { now + BETWEEN_REFUSALS } else { now },
            stale_at: now + tokens.fresh_for(),
            expires_at: now + tokens.lifetime(),
            was_refused: AtomicBool::new(false),
        })
    }
}

impl Token {
    fn is_usable(&self, now: Instant) -> bool {
        now < self.expires_at && !self.was_refused.load(Relaxed)
    }
}
