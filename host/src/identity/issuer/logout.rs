//! Records an issuer's back-channel logouts, and checks tokens against them.

use std::sync::Arc;
use std::time::Duration;

use super::{Issuer, Rejection};
use crate::identity::Claims;
use crate::identity::revocation::{Claim, FOREVER, Login, LoginStatus, Revocation, login_of};
use crate::identity::rules::{Purpose, unix_time};
use crate::runtime::fair_share::Owner;

/// For a `sid` or `sub`. OpenID Connect allows a subject 255 characters.
const MAX_ID_BYTES: usize = 255;

const REVOKED: Rejection = Rejection::Token("the token has been revoked");

impl Issuer {
    /// Ends the login that a logout token names, and has saved that when it returns. `remember`
    /// is the longest that the login's tokens last, if that is known.
    pub(crate) async fn log_out(
        &self,
        token: &str,
        clients: &[String],
        remember: Option<Duration>,
        owner: Owner,
    ) -> Result<(), Rejection> {
        let claims = self.verify_signed(token, Purpose::Logout(clients), owner).await?.claims;
        let Login { sid, sub, iat, .. } = login_of(&claims);
        let (claim, value) = match (sid, sub) {
            (Some(sid), _) => (Claim::Sid, sid),
            (None, Some(sub)) => (Claim::Sub, sub),
            (None, None) => return Err(Rejection::Token("the token names no login and no user")),
        };
        if value.len() > MAX_ID_BYTES {
            return Err(Rejection::Token("the token's sid or sub is too long"));
        }
        let mut addressees = claims.strings("/aud");
        let revocation = Revocation {
            issuer: self.identifier().into(),
            claim,
            value: value.into(),
            client: addressees.next().filter(|_| addressees.next().is_none()).map(Box::from),
            at: iat.unwrap_or(unix_time() as u64),
            until: remember.map_or(FOREVER, |time| {
                (unix_time() + (time + self.config.leeway).as_secs_f64()).ceil() as u64
            }),
        };
        let saved = self.revocations.record(revocation).await;
        saved.map_err(|cause| Rejection::Unavailable(format!("cannot save a logout: {cause}")))
    }

    /// The issuer's name in revocations. It is its `url` if there is one, so that all gateways and
    /// all tables for one issuer agree.
    fn identifier(&self) -> &str {
        self.config.url.as_ref().unwrap_or(&self.config.name)
    }

    /// The name that scopes a token's subject. It is the token's `iss`, so that each tenant counts
    /// as its own issuer. Without a `url`, `iss` is unverified and the table's name is used.
    pub(crate) fn name_for<'a>(&'a self, claims: &'a Claims) -> &'a str {
        let checked = self.config.url.as_ref().and_then(|_| claims.text("/iss"));
        checked.unwrap_or(self.identifier())
    }

    /// Whether a logout has ended the login of a token that this issuer accepted earlier. The
    /// token's expiry does not count. Looks only at memory.
    pub(crate) fn is_logged_out(&self, claims: &Claims) -> bool {
        self.status(|| login_of(claims)) != LoginStatus::Active
    }

    /// Whether a logout has ended this login. An error means that it cannot be known yet.
    pub(in crate::identity) async fn has_ended<'a>(
        &self,
        login: impl Fn() -> Login<'a>,
    ) -> Result<bool, String> {
        self.knows_logouts().await?;
        Ok(self.status(login) != LoginStatus::Active)
    }

    /// Returns the claims unless a logout has revoked the token. If that is unclear, introspection
    /// decides, and its claims are returned.
    pub(super) async fn unless_logged_out(
        &self,
        token: &str,
        claims: Arc<Claims>,
        owner: impl Fn() -> Owner,
    ) -> Result<Arc<Claims>, Rejection> {
        self.knows_logouts().await.map_err(Rejection::Unavailable)?;
        match self.status(|| login_of(&claims)) {
            LoginStatus::Active => Ok(claims),
            LoginStatus::InDoubt => {
                Box::pin(self.confirm(token, &claims, owner())).await.ok_or(REVOKED)
            }
            LoginStatus::Ended => Err(REVOKED),
        }
    }

    /// None unless the issuer can be asked, and calls the token active.
    async fn confirm(&self, token: &str, claims: &Claims, owner: Owner) -> Option<Arc<Claims>> {
        let introspector = self.introspector.as_ref()?;
        // A cached answer may predate the logout, and so may a call in progress. So ask up to 3
        // times.
        for _ in 0..3 {
            let answer = introspector.check(token, Some(claims), &self.rules, owner).await.ok()?;
            match self.status(|| login_of(&answer)) {
                LoginStatus::Active => return Some(answer),
                LoginStatus::InDoubt => introspector.forget(token),
                LoginStatus::Ended => break,
            }
        }
        None
    }

    async fn knows_logouts(&self) -> Result<(), String> {
        let ready = self.revocations.ready().await;
        if self.may_log_out { ready } else { Ok(()) }
    }

    fn status<'a>(&self, login: impl Fn() -> Login<'a>) -> LoginStatus {
        self.revocations.status(self.identifier(), self.may_log_out, login)
    }
}
