//! A verified token, as the credential of the request that carried it.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::future::BoxFuture;
use serde_json::Value;

use super::{Check, Claims, Issuer, Rejection};
use crate::config::KeySource;
use crate::exchange::{Caller, ClientCertificate, Credential, Exchange, RouteFacts, Validity};
use crate::runtime::fair_share::{ClientId, Owner};

/// These differ between the tokens of one login.
const PER_TOKEN_CLAIMS: [&str; 6] = ["exp", "iat", "nbf", "jti", "uti", "expires_in"];

pub(crate) struct TokenCredential {
    issuer: Arc<Issuer>,
    claims: Arc<Claims>,
    /// The arguments for checking the token again. Kept only if the issuer supports introspection.
    recheck: Option<Box<(String, Check, Option<ClientCertificate>)>>,
    /// Whether the token may have been introspected. If so, every recheck introspects it too.
    introspected: bool,
    /// For a browser login, `exp` is its maximum lifetime, and passing it counts as a revocation.
    is_login: bool,
}

impl TokenCredential {
    /// `claims` are what `check` gave for `token`.
    pub(crate) fn new(
        issuer: &Arc<Issuer>,
        claims: Arc<Claims>,
        (token, check): (&str, Check),
        exchange: &Exchange,
    ) -> Arc<Self> {
        let settings = issuer.settings();
        let introspected = check == Check::Introspect
            || settings.opaque_tokens
            || matches!(settings.keys, KeySource::Introspection);
        let certificate = &exchange.facts.client.certificate;
        let can_ask = introspected || settings.lack_for_introspection().is_none();
        let recheck = can_ask.then(|| Box::new((token.into(), check, certificate.clone())));
        Arc::new(Self { issuer: issuer.clone(), claims, recheck, introspected, is_login: false })
    }

    /// For a browser's login, in the form of claims.
    pub(super) fn of_login(issuer: &Arc<Issuer>, claims: Arc<Claims>) -> Arc<Self> {
        let issuer = issuer.clone();
        Arc::new(Self { issuer, claims, recheck: None, introspected: false, is_login: true })
    }

    /// Those of a verified token are parsed already.
    pub(crate) fn claims_of(credential: &dyn Credential) -> Option<Arc<Claims>> {
        match (credential as &dyn Any).downcast_ref::<Self>() {
            Some(token) => Some(token.claims.clone()),
            None => credential.claims().and_then(Claims::parse).map(Arc::new),
        }
    }

    /// Makes the token's holder the caller.
    pub(super) fn name_caller(
        self: &Arc<Self>,
        exchange: &mut Exchange,
    ) -> Result<(), &'static str> {
        match self.subject() {
            Some(subject) => {
                exchange.attributes.set(Caller::SUBJECT.into(), subject.into())?;
                self.vouch_for_caller(exchange);
            }
            None if exchange.caller().subject.is_none() => self.identify_by_claims(exchange),
            None => {}
        }
        Ok(())
    }

    pub(crate) fn issuer(&self) -> &str {
        self.issuer.name_for(&self.claims)
    }

    pub(crate) fn subject(&self) -> Option<&str> {
        self.claims.text("/sub").filter(|subject| !subject.is_empty())
    }

    /// Gives the caller this token's issuer and claims.
    pub(crate) fn vouch_for_caller(self: &Arc<Self>, exchange: &mut Exchange) {
        exchange.attributes.set_own(Caller::ISSUER, self.issuer().into());
        exchange.caller_credential = Some(self.clone());
    }

    /// Identifies the caller of a token without `sub`, by a hash of the claims that survive a
    /// renewal.
    pub(crate) fn identify_by_claims(self: &Arc<Self>, exchange: &mut Exchange) {
        let mut claims: Value = serde_json::from_str(self.claims.json()).unwrap_or_default();
        if let Some(members) = claims.as_object_mut() {
            members.retain(|name, _| !PER_TOKEN_CLAIMS.contains(&name.as_str()));
        }
        claims.sort_all_objects();
        let hash = digest(&SHA256, claims.to_string().as_bytes());
        self.vouch_for_caller(exchange);
        exchange.attributes.set_own(Caller::CLAIMS, hex::encode(&hash.as_ref()[..16]));
    }

    /// Introspection also calls an expired token inactive, which is no revocation. The leeway
    /// allows for the issuer's clock being ahead.
    fn may_have_expired(&self) -> bool {
        let leeway = self.issuer.settings().leeway;
        self.expiry().is_some_and(|expiry| expiry <= SystemTime::now() + leeway)
    }
}

impl Credential for TokenCredential {
    fn validity<'a>(&'a self, route: &'a Arc<RouteFacts>) -> BoxFuture<'a, Validity> {
        Box::pin(async {
            let has_expired = self.expiry().is_some_and(|expiry| expiry <= SystemTime::now());
            if has_expired && self.is_login {
                return Validity::Revoked("the login has reached its longest life");
            }
            // Another client's logout leaves a token in doubt, which the issuer can settle.
            let may_be_logged_out = self.issuer.is_logged_out(&self.claims);
            let asks = !has_expired && (self.introspected || may_be_logged_out);
            let answer = match self.recheck.as_deref().filter(|_| asks) {
                Some((token, check, certificate)) => {
                    let user = (self.issuer(), self.subject().unwrap_or(token));
                    let owner = || Owner::new(&route.id, ClientId::of_caller(user));
                    Some(self.issuer.check(token, *check, certificate.as_ref(), owner).await)
                }
                None => None,
            };
            match answer {
                Some(Ok(_)) => Validity::Valid,
                _ if may_be_logged_out => Validity::Revoked("the token's login has ended"),
                Some(Err(Rejection::Token(why))) if !self.may_have_expired() => {
                    Validity::Revoked(why)
                }
                Some(Err(Rejection::Unavailable(_))) => Validity::Unknown,
                _ => Validity::Valid,
            }
        })
    }

    fn expiry(&self) -> Option<SystemTime> {
        let seconds = Duration::try_from_secs_f64(self.claims.text("/exp")?.parse().ok()?).ok()?;
        SystemTime::UNIX_EPOCH.checked_add(seconds)
    }

    fn claims(&self) -> Option<&str> {
        Some(self.claims.json())
    }
}
