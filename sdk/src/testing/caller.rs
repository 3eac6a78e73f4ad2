//! Adds the issuer of a user whom a hook has identified, as the gateway does when the hook ends.

use gatewright_rules::attributes::{ISSUER, SUBJECT, issuer_for_plugin};
use gatewright_rules::reserved::ReservedEdits;

use super::PLUGIN;
use super::flight::Flight;

/// What the running hook has done about the caller's identity.
#[derive(Debug, Default)]
pub(super) struct IdentityEdits {
    /// The tokens that it verified, oldest first.
    pub(super) tokens: Vec<VerifiedToken>,
    pub(super) changed_subject: bool,
    pub(super) headers: ReservedEdits,
}

#[derive(Debug)]
pub(super) struct VerifiedToken {
    pub(super) issuer: String,
    pub(super) subject: Option<String>,
    pub(super) claims: serde_json::Value,
}

impl Flight {
    pub(super) fn settle_caller(&mut self) {
        let edits = std::mem::take(&mut self.identity);
        let attribute = |name| self.attributes.get(name).filter(|value| !value.is_empty());
        let (subject, last) = (attribute(SUBJECT), edits.tokens.last());
        let is_subjects = |token: &&VerifiedToken| token.subject.as_deref() == subject;
        let (issuer, token) = match (subject, edits.tokens.iter().rfind(is_subjects), last) {
            (Some(_), Some(token), _) | (None, _, Some(token)) => {
                (token.issuer.clone(), Some(token))
            }
            (Some(_), None, _) if edits.changed_subject => (
                issuer_for_plugin(PLUGIN, last.map(|token| &*token.issuer).or(attribute(ISSUER))),
                last,
            ),
            (None, _, None) if edits.changed_subject => return self.claims = None,
            _ => return,
        };
        self.claims = token.map(|token| token.claims.clone());
        edits.headers.add_issuer(&issuer, &mut self.request.headers);
        self.attributes.set_own(ISSUER, issuer);
    }
}
