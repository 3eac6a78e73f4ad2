//! A token's claims: from the briefing that came with them, or else from the gateway.

use std::cell::OnceCell;
use std::fmt;

use gatewright_rules::briefing::{Answers, Topic, items};

use super::bindings::gatewright::filter::{briefing as briefed, jwt};
use super::{briefing, lift_error};
use crate::Rejection;

pub(crate) struct Claims {
    /// Empty until it is needed, if the gateway has left it out.
    raw: OnceCell<Option<jwt::Claims>>,
    answers: Answers,
    /// Claims are emptied when this hook returns.
    hook: u64,
}

pub(crate) fn verify(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    briefing::apply_edits();
    let (raw, brief) =
        briefed::verify(issuer.as_bytes(), token.as_bytes()).map_err(lift_rejection)?;
    Ok(Claims::new(raw, briefing::receive_claims(brief)))
}

pub(crate) fn introspect(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    briefing::apply_edits();
    let raw = jwt::introspect(issuer, token).map_err(lift_rejection)?;
    Ok(Claims::new(Some(raw), Answers::NONE))
}

pub(crate) fn caller_claims() -> crate::Result<Option<Claims>> {
    let raw = jwt::caller_claims().map_err(lift_error)?;
    Ok(raw.map(|raw| Claims::new(Some(raw), Answers::NONE)))
}

fn lift_rejection(rejection: jwt::Rejection) -> Rejection {
    match rejection {
        jwt::Rejection::Token(reason) => Rejection::Token(reason),
        jwt::Rejection::Host(error) => Rejection::Host(lift_error(error)),
    }
}

impl Claims {
    fn new(raw: Option<jwt::Claims>, answers: Answers) -> Self {
        let raw = if raw.is_some() { OnceCell::from(raw) } else { OnceCell::new() };
        Self { raw, answers, hook: briefing::hook_number() }
    }

    fn is_current(&self) -> bool {
        self.hook == briefing::hook_number()
    }

    fn raw(&self) -> Option<&jwt::Claims> {
        self.is_current().then(|| self.raw.get_or_init(briefed::first_claims).as_ref())?
    }

    fn prefetched(&self, topic: Topic, pointer: &str) -> Option<Option<&str>> {
        self.is_current().then(|| briefing::prefetched_claim(&self.answers, topic, pointer))?
    }

    pub(crate) fn text(&self, pointer: &str) -> Option<String> {
        match self.prefetched(Topic::ClaimText, pointer) {
            Some(text) => text.map(str::to_owned),
            None => self.raw()?.text(pointer),
        }
    }

    pub(crate) fn texts(&self, pointer: &str) -> Vec<String> {
        match self.prefetched(Topic::ClaimTexts, pointer) {
            Some(list) => items::read(list.unwrap_or_default()).map(str::to_owned).collect(),
            None => self.raw().map(|raw| raw.texts(pointer)).unwrap_or_default(),
        }
    }

    pub(crate) fn json(&self) -> String {
        self.raw().map_or_else(|| "{}".to_owned(), jwt::Claims::json)
    }

    pub(crate) fn json_at(&self, pointer: &str) -> Option<String> {
        self.raw()?.json_at(pointer)
    }
}

/// Without the claims, which may be personal.
impl fmt::Debug for Claims {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Claims").finish_non_exhaustive()
    }
}
