//! One browser's login, as its cookie holds it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::grant::{Registration, Tokens};
use super::seal::Sealed;
use crate::identity::revocation::{Claim, Login, Revocation, login_of};
use crate::identity::token::Token;
use crate::identity::{Claims, Issuer};

/// A logout is remembered for this long, or until the login would have ended if that is later.
const REMEMBERED_FOR: Duration = Duration::from_secs(24 * 3600);

/// The ID token is kept only for the logout's URL. Proxies and issuers refuse a longer URL.
const MAX_ID_TOKEN_BYTES: usize = 3000;

/// A stored format. Times are milliseconds since 1970.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Session {
    /// The gateway's own id. The issuer's `sid` will not do, as it may be reused after a logout.
    pub(super) id: String,
    pub(super) began: u64,
    /// Fixed at the login, so that a logout knows how long copies of the cookie must be refused.
    /// Cookies of format 1 lack it.
    ends_at: Option<u64>,
    /// `iss`, `sub`, `sid` and `iat` come from the first ID token. With tenants, `sub` is unique
    /// only within its `iss`.
    iss: Option<String>,
    pub(super) sub: String,
    sid: Option<String>,
    iat: Option<u64>,
    /// Empty if it is too long to be of use.
    pub(super) id_token: String,
    /// Empty in the cookie of a login whose tokens are in Redis.
    pub(super) access_token: String,
    pub(super) refresh_token: Option<String>,
    #[serde(default)]
    pub(super) received_at: u64,
    /// When to renew the tokens. It grows with each renewal, so it also tells which copy is newer.
    pub(super) stale_at: u64,
    expires_at: u64,
    renewable_until: Option<u64>,
    #[serde(skip)]
    claims: OnceLock<Arc<Claims>>,
}

impl Sealed for Session {
    const PURPOSE: &str = "session";
    const IS_COMPRESSED: bool = true;
}

impl Session {
    /// `claims` are the ID token's.
    pub(super) fn new(id: String, tokens: Tokens, claims: &Claims, lifetime: Duration) -> Self {
        let Login { sid, sub, iat, .. } = login_of(claims);
        let (sub, sid) = (sub.unwrap_or_default().into(), sid.map(String::from));
        let iss = claims.text("/iss").map(String::from);
        Self { id, began: now(), iss, sub, sid, iat, ..Self::default() }.with(tokens, lifetime)
    }

    /// A copy with the new tokens. The old ID and refresh tokens stay if the issuer sent none.
    pub(super) fn with(&self, tokens: Tokens, lifetime: Duration) -> Self {
        // Treat an empty refresh token as absent.
        let refresh_token = tokens.refresh_token.clone().filter(|token| !token.is_empty());
        let id_token = tokens.id_token.as_ref().unwrap_or(&self.id_token);
        Self {
            ends_at: self.ends_at.or(Some(self.end(lifetime))),
            received_at: now(),
            stale_at: from_now(tokens.fresh_for()),
            expires_at: from_now(tokens.lifetime()),
            renewable_until: tokens.renewable_for().map(from_now),
            id_token: if id_token.len() <= MAX_ID_TOKEN_BYTES { id_token } else { "" }.into(),
            access_token: tokens.access_token,
            refresh_token: refresh_token.or_else(|| self.refresh_token.clone()),
            ..self.clone()
        }
    }

    /// Takes the id of the same user's earlier login, so that one logout ends both. Tells whether
    /// it could.
    pub(super) fn continue_from(&mut self, earlier: &Self) -> bool {
        let is_same = self.is_user_of(earlier.claims()) && self.sid == earlier.sid;
        if is_same {
            self.id.clone_from(&earlier.id);
        }
        is_same
    }

    pub(super) fn is_user_of(&self, claims: &Claims) -> bool {
        let issuers = self.iss.as_deref().zip(claims.text("/iss"));
        claims.text("/sub") == Some(&self.sub)
            && issuers.is_none_or(|(ours, theirs)| ours == theirs)
    }

    /// What the cookie holds when the tokens are in Redis. It is enough for a logout.
    pub(super) fn without_tokens(&self) -> Self {
        let (id_token, access_token) = Default::default();
        Self { id_token, access_token, refresh_token: None, ..self.clone() }
    }

    pub(super) fn has_tokens(&self) -> bool {
        !self.access_token.is_empty()
    }

    pub(super) fn wants_renewal(&self) -> bool {
        self.refresh_token.is_some() && self.stale_at <= now()
    }

    pub(super) fn has_expired(&self) -> bool {
        self.expires_at <= now()
    }

    /// Whether the login has exceeded its lifetime. An old cookie without `ends_at` stays valid
    /// until it needs a renewal.
    pub(super) fn is_older_than(&self, lifetime: Duration) -> bool {
        let now = now();
        self.end(lifetime) <= now && (self.ends_at.is_some() || self.stale_at <= now)
    }

    /// The time after which the tokens can be neither used nor renewed.
    pub(super) fn useless_at(&self, lifetime: Duration) -> u64 {
        let renewable =
            self.refresh_token.as_ref().map(|_| self.renewable_until.unwrap_or(u64::MAX));
        self.expires_at.max(renewable.unwrap_or(0)).min(self.end(lifetime))
    }

    fn end(&self, lifetime: Duration) -> u64 {
        let by_setting = self.began.saturating_add(lifetime.as_millis() as u64);
        by_setting.min(self.ends_at.unwrap_or(u64::MAX))
    }

    /// The login in the form of a token's claims. Every logout that ends it covers these, so an
    /// open stream can be checked against them even if the issuer's tokens have no `sid`.
    pub(super) fn claims(&self) -> &Arc<Claims> {
        self.claims.get_or_init(|| {
            let members = [
                ("iss", json!(self.iss)),
                ("sub", json!(self.sub)),
                ("sid", json!(self.sid.as_ref().unwrap_or(&self.id))),
                // The first ID token was issued as the login began.
                ("iat", json!(self.iat)),
                ("exp", json!(self.ends_at.map(|end| end / 1000))),
            ];
            let known = members.into_iter().filter(|(_, value)| !value.is_null());
            let members = Map::from_iter(known.map(|(name, value)| (name.to_owned(), value)));
            Arc::new(Claims::new(Value::from(members.clone()).to_string(), members))
        })
    }

    /// Whether a logout here or at the issuer has ended the login. An error means that it is
    /// unknown.
    pub(super) async fn has_ended(&self, issuer: &Issuer) -> Result<bool, String> {
        Ok(issuer.has_ended(|| login_of(self.claims())).await?
            || self.has_ended_here(issuer).await?)
    }

    pub(super) async fn has_ended_here(&self, issuer: &Issuer) -> Result<bool, String> {
        let login = || Login { sid: Some(&self.id), sub: None, ..login_of(self.claims()) };
        issuer.has_ended(login).await
    }

    /// What a logout records: the gateway's id, which ends copies of the cookie, and the issuer's
    /// `sid`, which ends the tokens that the login has had so far.
    pub(super) fn revocations(
        &self,
        registration: &Registration,
        lifetime: Duration,
    ) -> Vec<Revocation> {
        // It came from the issuer itself, so its signature needs no check.
        let access = Token::parse(&self.access_token).ok().map(Token::into_claims);
        let access = access.as_ref().map(login_of);
        let last_issued =
            self.iat.max(access.as_ref().and_then(|it| it.iat)).unwrap_or(now() / 1000);
        let mut sids = Vec::from_iter(self.sid.as_deref());
        sids.extend(access.and_then(|it| it.sid));
        sids.dedup();
        let end = self.ends_at.unwrap_or_else(|| self.end(lifetime));
        let until = from_now(REMEMBERED_FOR).max(end).max(self.expires_at).div_ceil(1000);
        let ended = |sid: &str, client: Option<&str>, at| Revocation {
            issuer: registration.url().into(),
            claim: Claim::Sid,
            value: sid.into(),
            client: client.map(Box::from),
            at,
            until,
        };
        // Add a second, since a token from the logout's own second would only count as in doubt.
        let client = Some(registration.client.id.as_str());
        let at_issuer =
            sids.into_iter().map(|sid| ended(sid, client, last_issued.saturating_add(1)));
        let here = ended(&self.id, None, last_issued.max(now() / 1000));
        [here].into_iter().chain(at_issuer).collect()
    }
}

/// A clock that stands before 1970 is broken, and makes everything expired.
pub(super) fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(u64::MAX, |since| since.as_millis() as u64)
}

pub(super) fn from_now(time: Duration) -> u64 {
    now().saturating_add(time.as_millis() as u64)
}
