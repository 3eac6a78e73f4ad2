//! Renews a login's tokens, using each refresh token only once across requests and gateways.
//!
//! An issuer that rotates refresh tokens ends the login when one is used twice, and browsers send
//! many requests with one cookie. So the first request claims the renewal with a compare-and-swap
//! in the shared store, calls the issuer, and replaces its claim with the encrypted outcome. The
//! others poll the store and use that outcome. If Redis is unreachable, the gateway's own memory is
//! the store. The new tokens are also [kept](super::store) until the browser sends the new cookie,
//! in case the response is lost.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Login;
use super::grant::GrantError;
use super::seal::{Sealed, hash};
use super::session::Session;
use crate::runtime::deadline;
use crate::runtime::fair_share::{ClientId, Owner};
use crate::state::{State, StateError, StoreId};

/// No plugin can have this name.
const STORE: StoreId = StoreId::Private("oidc-login:renewals");
const STORE_BYTES: u64 = 128 << 20;
const UNKNOWN_SECRET: &str = "another gateway has a cookie-secret that this one lacks";
const CLAIMED: &[u8] = b"claimed";

/// How long a claim lasts. It exceeds the issuer's timeouts, so it expires only if its holder died.
const CLAIM_MS: u64 = 20_000;
/// How long an outcome is kept, for requests that the browser sends before it has the new cookie.
pub(super) const OUTCOME_MS: u64 = 60_000;
const FAILURE_MS: u64 = 1000;
const POLL: Duration = Duration::from_millis(25);
const LONGEST_WAIT: Duration = Duration::from_secs(25);
/// A stored outcome's tokens may have expired too. This bounds the chain of renewals.
const MAX_STEPS: usize = 8;

/// A stored format. The texts are for the log.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Outcome {
    Renewed(Box<Session>),
    Ended(String),
    Unavailable(String),
}

impl Sealed for Outcome {
    const PURPOSE: &str = "renewal";
}

impl Login {
    pub(super) async fn renew(self: &Arc<Self>, session: &Session) -> Outcome {
        // The answer that carried the last renewal may never have reached the browser.
        let stored = self.stored(session).await.ok().flatten();
        let Some(newer) = stored.filter(|it| it.stale_at > session.stale_at) else {
            return self.renew_until_usable(session).await;
        };
        if newer.wants_renewal() {
            match self.renew_until_usable(&newer).await {
                Outcome::Unavailable(_) if !newer.has_expired() => {}
                outcome => return outcome,
            }
        }
        Outcome::Renewed(Box::new(newer))
    }

    async fn renew_until_usable(self: &Arc<Self>, session: &Session) -> Outcome {
        let mut outcome = self.renew_once(session).await;
        for _ in 1..MAX_STEPS {
            let Outcome::Renewed(next) = &outcome else { break };
            if !next.has_expired() {
                break;
            }
            outcome = self.renew_once(next).await;
        }
        outcome
    }

    async fn renew_once(self: &Arc<Self>, session: &Session) -> Outcome {
        let key = hash(format!("{} {}", session.stale_at, session.access_token));
        let user = ClientId::of_caller((session.claims().text("/iss"), &session.sub));
        let provider = &self.registration.issuer.provider;
        let turn = match provider.wait_to_redeem(Owner::new("", user)).await {
            Ok(turn) => turn,
            Err(cause) => return Outcome::Unavailable(cause),
        };
        // A task of its own, so that the new refresh token is not lost if the client leaves.
        let (login, session) = (self.clone(), session.clone());
        let task = tokio::spawn(async move {
            let _turn = turn;
            for state in [&login.state, &login.state.without_redis()] {
                if let Ok(outcome) = login.renew_through(state, &key, &session).await {
                    return outcome;
                }
            }
            // The store is full. Renew without a claim: risking a race is better than failing.
            login.ask_issuer(&session).await
        });
        let outcome = deadline::timeout(LONGEST_WAIT, task).await.ok().and_then(Result::ok);
        outcome.unwrap_or_else(|| Outcome::Unavailable("the login was not renewed in time".into()))
    }

    async fn renew_through(
        &self,
        state: &State,
        key: &str,
        session: &Session,
    ) -> Result<Outcome, StateError> {
        while !state.swap(STORE, key, None, CLAIMED, Some(CLAIM_MS), STORE_BYTES).await? {
            if let Some(stored) = state.get(STORE, key).await?.filter(|stored| stored != CLAIMED) {
                let unknown = || Outcome::Unavailable(UNKNOWN_SECRET.into());
                return Ok(self.seal.open(&stored).unwrap_or_else(unknown));
            }
            tokio::time::sleep(POLL).await;
        }
        let outcome = self.ask_issuer(session).await;
        let kept = if matches!(outcome, Outcome::Unavailable(_)) { FAILURE_MS } else { OUTCOME_MS };
        if let Ok(sealed) = self.seal.close(&outcome) {
            // Double the quota, since waiting requests need the outcome even when the store is
            // full.
            let (sealed, room) = (sealed.as_bytes(), 2 * STORE_BYTES);
            if state.set(STORE, key, sealed, Some(kept), room).await.is_err() {
                drop(state.without_redis().set(STORE, key, sealed, Some(kept), room).await);
            }
        }
        Ok(outcome)
    }

    async fn ask_issuer(&self, session: &Session) -> Outcome {
        let Some(refresh_token) = &session.refresh_token else {
            return Outcome::Ended("there is no refresh token".into());
        };
        let form = [("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        let mut tokens = match self.registration.request_tokens(&form).await {
            Ok(tokens) => tokens,
            Err(GrantError::InvalidGrant(cause) | GrantError::Refused(cause)) => {
                return Outcome::Ended(cause);
            }
            Err(GrantError::Unavailable(cause)) => return Outcome::Unavailable(cause),
        };
        if let Some(id_token) = &tokens.id_token {
            match self.verify_id_token(id_token).await {
                Ok(claims) if session.is_user_of(&claims) => {}
                Ok(_) => return Outcome::Ended("the new ID token names another user".into()),
                // Keep the old ID token. Failing would lose the login, as the refresh token is
                // spent.
                Err(_) => tokens.id_token = None,
            }
        }
        let renewed = session.with(tokens, self.settings.max_lifetime);
        if self.store(&self.state, &renewed).await.is_err() {
            drop(self.store(&self.state.without_redis(), &renewed).await);
        }
        Outcome::Renewed(Box::new(renewed))
    }
}
