//! One browser's login, as its cookie holds it.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::grant::Tokens;
use super::seal::Sealed;
use crate::identity::revocation::{Claim, Login, Revocation, login_of};
use crate::identity::{Claims, Issuer};

/// How long a copy of the cookie is refused after a logout. From then on the issuer decides.
const REMEMBERED_FOR: Duration = Duration::from_secs(24 * 3600);

/// A stored format. Times are milliseconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    /// The gateway's own. The issuer's `sid` may outlive a logout, and come back in a new login.
    id: String,
    pub(super) began: u64,
    /// These three are the first ID token's.
    pub(super) sub: String,
    sid: Option<String>,
    iat: Option<u64>,
    pub(super) id_token: String,
    pub(super) access_token: String,
    pub(super) refresh_token: Option<String>,
    pub(super) stale_at: u64,
    expires_at: u64,
}

impl Sealed for Session {
    const PURPOSE: &str = "session";
}

impl Session {
    /// `claims` are the ID token's.
    pub(super) fn new(id: String, tokens: Tokens, claims: &Claims) -> Self {
        let Login { sid, sub, iat, .. } = login_of(claims);
        let mut session = Self {
            id,
            began: now(),
            sub: sub.unwrap_or_default().into(),
            sid: sid.map(String::from),
            iat,
            id_token: String::new(),
            access_token: String::new(),
            refresh_token: None,
            stale_at: 0,
            expires_at: 0,
        };
        session.take(tokens);
        session
    }

    /// Keeps the tokens that the issuer has not replaced.
    pub(super) fn take(&mut self, tokens: Tokens) {
        self.stale_at = from_now(tokens.fresh_for());
        self.expires_at = from_now(tokens.lifetime());
        self.access_token = tokens.access_token;
        // An empty one could never be spent, and its refusal would pass for an outage.
        let refresh_token = tokens.refresh_token.filter(|token| !token.is_empty());
        self.refresh_token = refresh_token.or(self.refresh_token.take());
        if let Some(id_token) = tokens.id_token {
            self.id_token = id_token;
        }
    }

    pub(super) fn wants_renewal(&self) -> bool {
        self.refresh_token.is_some() && self.stale_at <= now()
    }

    pub(super) fn has_expired(&self) -> bool {
        self.expires_at <= now()
    }

    /// By a logout here or at the issuer. An error means that it cannot be known.
    pub(super) async fn has_ended(&self, issuer: &Issuer) -> Result<bool, String> {
        let (sid, iat) = (self.sid.as_deref(), self.iat);
        // The first ID token was issued as the login began.
        let at_issuer = || Login { sid, sub: Some(&self.sub), iat, auth_time: iat };
        let here = || Login { sid: Some(&self.id), sub: None, iat, auth_time: None };
        Ok(issuer.has_ended(at_issuer).await? || issuer.has_ended(here).await?)
    }

    pub(super) fn revocation(&self, issuer: &str) -> Revocation {
        Revocation {
            issuer: issuer.into(),
            claim: Claim::Sid,
            value: self.id.as_str().into(),
            at: now() / 1000,
            until: from_now(REMEMBERED_FOR).max(self.expires_at) / 1000,
        }
    }
}

/// A clock that stands before 1970 is broken, and makes everything expired.
pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(u64::MAX, |since| since.as_millis() as u64)
}

pub(super) fn from_now(time: Duration) -> u64 {
    now().saturating_add(time.as_millis() as u64)
}
