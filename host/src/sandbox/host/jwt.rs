//! `jwt`: token verification, with the claims kept in the host.

use std::sync::Arc;

use gatewright_rules::briefing::Topic;
use wasmtime::component::Resource;

use super::{HookCall, Host, invalid, shorten};
use crate::identity::{Check, Claims, Issuer, Rejection, TokenCredential};
use crate::sandbox::Profile;
use crate::sandbox::bindings::{Error, jwt as wit};

const MAX_CLAIMS_PER_CALL: usize = 64;

type Handle = Resource<wit::Claims>;

/// The claims that the running hook holds. Handle numbers are never reused, so a handle that a
/// guest keeps cannot refer to another request's token.
#[derive(Default)]
pub(in crate::sandbox) struct ClaimsTable {
    current: Vec<(u32, Arc<Claims>)>,
    /// The claims from the hook's first `briefing.verify`. They get a handle only if the guest
    /// asks.
    first: Option<Arc<Claims>>,
    has_given_first: bool,
    issued: u32,
    dropped: u32,
}

impl ClaimsTable {
    pub(super) fn clear(&mut self) {
        self.current.clear();
        (self.first, self.has_given_first) = (None, false);
    }

    /// Whether the guest has leaked many handles, as JavaScript does, or used half the numbers.
    pub(super) fn is_due_for_recycling(&self) -> bool {
        self.issued.saturating_sub(self.dropped) > 2_000 || self.issued > u32::MAX / 2
    }

    fn get(&self, handle: &Handle) -> Option<&Claims> {
        self.current.iter().find(|(number, _)| *number == handle.rep()).map(|(_, claims)| &**claims)
    }

    pub(in crate::sandbox) fn next_number(&self) -> Result<u32, Error> {
        let held = self.current.len() + usize::from(self.first.is_some());
        let number = self.issued.checked_add(1).filter(|_| held < MAX_CLAIMS_PER_CALL);
        number.ok_or_else(|| Error::TooLarge("a call may hold 64 tokens' claims".into()))
    }

    pub(super) fn issue(&mut self, claims: Arc<Claims>) -> Result<Handle, Error> {
        self.issued = self.next_number()?;
        self.current.push((self.issued, claims));
        Ok(Resource::new_own(self.issued))
    }

    /// Issues a handle, except for the hook's first claims. Handles are costly, and most hooks need
    /// none.
    pub(in crate::sandbox) fn issue_unless_first(
        &mut self,
        claims: Arc<Claims>,
    ) -> Result<Option<Handle>, wit::Rejection> {
        if std::mem::replace(&mut self.has_given_first, true) || !self.current.is_empty() {
            return Ok(Some(self.issue(claims)?));
        }
        self.first = Some(claims);
        Ok(None)
    }

    pub(in crate::sandbox) fn issue_first(&mut self) -> Option<Handle> {
        let claims = self.first.take()?;
        self.issue(claims).ok()
    }
}

impl From<Error> for wit::Rejection {
    fn from(error: Error) -> Self {
        Self::Host(error)
    }
}

impl Host {
    pub(in crate::sandbox) async fn check_token(
        &mut self,
        name: &str,
        token: &str,
        check: Check,
    ) -> Result<Arc<Claims>, wit::Rejection> {
        let (profile, HookCall { phase, exchange, recorder }) = self.before_wait()?;
        let issuer = profile.granted_issuer(name)?;
        let certificate = exchange.facts.client.certificate.as_ref();
        let real = async {
            let checked = issuer.check(token, check, certificate, || exchange.owner()).await;
            checked.map_err(|rejection| match rejection {
                Rejection::Token(why) => wit::Rejection::Token(why.to_string()),
                Rejection::Unavailable(why) => wit::Rejection::Host(Error::Unavailable(why)),
            })
        };
        let claims = recorder.answer(|| format!("{check:?} {name:?} {token}"), real).await?;
        if phase.admits_callers() {
            // Revoking a credential ends the request's streams.
            let credential = TokenCredential::new(issuer, claims.clone(), (token, check), exchange);
            exchange.credentials.add(credential.clone());
            if profile.grants.identity {
                self.identity.note_token(credential);
            }
        }
        Ok(claims)
    }
}

impl Profile {
    fn granted_issuer(&self, name: &str) -> Result<&Arc<Issuer>, Error> {
        let (issuers, shown) = (&self.services.issuers, shorten(name));
        if !self.grants.issuers.allows(name) {
            let what = format_args!("issuer {shown:?} is not granted");
            return Err(self.denied(what, format_args!("issuers = [{shown:?}]")));
        }
        issuers.get(name).ok_or_else(|| {
            Error::Denied(match crate::config::nearest(shown, issuers.keys().map(String::as_str)) {
                Some(known) => format!("there is no [issuers.{shown}]; did you mean `{known}`?"),
                None => format!("there is no [issuers.{shown}]; define it"),
            })
        })
    }
}

impl wit::Host for Host {
    async fn verify(&mut self, name: String, token: String) -> Result<Handle, wit::Rejection> {
        let claims = self.check_token(&name, &token, Check::Verify).await?;
        Ok(self.claims.issue(claims)?)
    }

    async fn introspect(&mut self, name: String, token: String) -> Result<Handle, wit::Rejection> {
        let claims = self.check_token(&name, &token, Check::Introspect).await?;
        Ok(self.claims.issue(claims)?)
    }

    fn caller_claims(&mut self) -> Result<Option<Handle>, Error> {
        let call = self.scope.call_mut()?;
        if !call.phase.has_request() {
            return Err(invalid(format_args!("`{}` has no caller", call.phase.name())));
        }
        let claims =
            call.exchange.caller_credential.as_deref().and_then(TokenCredential::claims_of);
        claims.map(|claims| self.claims.issue(claims)).transpose()
    }

    fn require_introspection(&mut self, name: String) -> Result<(), Error> {
        let issuer = self.profile.granted_issuer(&name)?;
        match issuer.settings().lack_for_introspection() {
            Some(fix) => Err(Error::Invalid(format!(
                "[issuers.{name}] cannot be asked about tokens; {fix} there"
            ))),
            None => Ok(()),
        }
    }

    fn require_issuer(&mut self, name: String) -> Result<(), Error> {
        self.profile.granted_issuer(&name).map(drop)
    }
}

impl wit::HostClaims for Host {
    fn text(&mut self, handle: Handle, pointer: String) -> Option<String> {
        self.note_read(Topic::ClaimText, &pointer);
        self.claims.get(&handle)?.text(&pointer).map(Into::into)
    }

    fn texts(&mut self, handle: Handle, pointer: String) -> Vec<String> {
        self.note_read(Topic::ClaimTexts, &pointer);
        self.claims.get(&handle).map(|claims| claims.texts(&pointer)).unwrap_or_default()
    }

    fn json(&mut self, handle: Handle) -> String {
        self.claims.get(&handle).map_or("{}".into(), |claims| claims.json().into())
    }

    fn json_at(&mut self, handle: Handle, pointer: String) -> Option<String> {
        self.claims.get(&handle)?.json_at(&pointer)
    }

    fn drop(&mut self, handle: Handle) -> wasmtime::Result<()> {
        self.claims.current.retain(|(number, _)| *number != handle.rep());
        self.claims.dropped += 1;
        Ok(())
    }
}
