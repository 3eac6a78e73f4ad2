//! Updates the caller's identity after a hook. A plugin sets the subject, and the host adds its
//! issuer.

use std::borrow::Cow;
use std::sync::Arc;

use gatewright_rules::attributes::issuer_for_plugin;
use gatewright_rules::reserved::ReservedEdits;

use super::{HookCall, Host, too_large};
use crate::exchange::{Caller, Part};
use crate::identity::TokenCredential;
use crate::identity::api_keys::Entry;
use crate::sandbox::bindings::Error;

/// The running hook's actions that affect the caller's identity.
#[derive(Default)]
pub(in crate::sandbox) struct IdentityEdits {
    /// The last token that the hook verified.
    token: Option<Arc<TokenCredential>>,
    /// The tokens that it verified earlier.
    earlier_tokens: Vec<Arc<TokenCredential>>,
    changed_subject: bool,
    /// The keys with a plan that it found.
    keys_with_plans: Vec<Arc<Entry>>,
    pub(in crate::sandbox) headers: ReservedEdits,
}

impl IdentityEdits {
    const MAX_EARLIER_TOKENS: usize = 64;
    const MAX_KEYS: usize = 64;

    pub(super) fn found_key_with_plan(&mut self, key: Arc<Entry>) {
        self.keys_with_plans.retain(|earlier| !Arc::ptr_eq(earlier, &key));
        if self.keys_with_plans.len() == Self::MAX_KEYS {
            self.keys_with_plans.remove(0);
        }
        self.keys_with_plans.push(key);
    }

    pub(super) fn note_token(&mut self, token: Arc<TokenCredential>) {
        let room = Self::MAX_EARLIER_TOKENS - self.earlier_tokens.len();
        self.earlier_tokens.extend(self.token.replace(token).into_iter().take(room));
    }
}

impl Host {
    /// Sets an attribute. The caller must already have checked its size, and the grant that `name`
    /// needs.
    pub(in crate::sandbox) fn store_attribute(
        &mut self,
        name: Cow<'static, str>,
        value: String,
        may_undo: bool,
    ) -> Result<(), Error> {
        let exchange = &mut *self.scope.call_mut()?.exchange;
        if name == Caller::RECHECK {
            // The value is a secret, so it is kept where no other filter, log or template can read
            // it.
            exchange.to_recheck = Some(value);
            return Ok(());
        }
        exchange.trail.note(Part::Attribute, &name);
        self.identity.changed_subject |=
            name == Caller::SUBJECT && exchange.attributes.get(&name) != Some(&value);
        if may_undo {
            self.undo.save_attribute(&mut exchange.attributes, name.clone());
        }
        exchange.attributes.set(name, value).map_err(too_large)
    }

    /// Tells later filters the plan of the key that the hook has made the consumer.
    fn settle_plan(&mut self, key: &Entry) {
        let (Ok(call), Some(name)) = (self.scope.call_mut(), &key.plan) else { return };
        let attributes = &mut call.exchange.attributes;
        if attributes.get(Caller::CONSUMER) == Some(&key.name)
            && let Ok(plan) = self.profile.services.plans.named(name)
        {
            attributes.set_own("consumer.plan", name.clone());
            plan.quota.iter().for_each(|quota| attributes.set_own("consumer.quota", quota.clone()));
        }
    }

    /// Sets the issuer of the user that the hook identified. Called when a hook ends.
    pub(super) fn settle_caller(&mut self) {
        if !self.profile.grants.identity {
            return;
        }
        let edits = std::mem::take(&mut self.identity);
        edits.keys_with_plans.iter().for_each(|key| self.settle_plan(key));
        if edits.token.is_none() && !edits.changed_subject {
            return;
        }
        let Ok(HookCall { exchange, .. }) = self.scope.call_mut() else { return };
        let Caller { subject, issuer: earlier_issuer, .. } = exchange.caller();
        let mut tokens = edits.token.iter().chain(edits.earlier_tokens.iter().rev());
        let subjects_token = tokens.find(|it| subject.is_some() && it.subject() == subject);
        match (subjects_token, subject, &edits.token) {
            (Some(token), ..) => token.vouch_for_caller(exchange),
            (None, None, Some(token)) => token.identify_by_claims(exchange),
            (None, Some(_), token) if edits.changed_subject => {
                // A name that was derived from a token is unique only within that token's issuer.
                let basis = token.as_ref().map(|it| it.issuer()).or(earlier_issuer);
                let issuer = issuer_for_plugin(&self.profile.name, basis);
                exchange.attributes.set_own(Caller::ISSUER, issuer);
                exchange.caller_credential = token.clone().map(|it| it as _);
            }
            (None, None, None) => {
                exchange.caller_credential = None;
                return;
            }
            _ => return,
        }
        let issuer = exchange.attributes.get(Caller::ISSUER).unwrap_or_default();
        edits.headers.add_issuer(issuer, &mut exchange.request.head.headers);
    }
}
