//! A token's claims: from the briefing that came with them, or else from the gateway.

use std::cell::RefCell;
use std::fmt;

use super::bindings::gatewright::filter::{briefing as briefed, jwt};
use super::briefing::{self, Briefing, Topic};
use super::{entries, lift_error};
use crate::Rejection;

pub(crate) struct Claims {
    raw: jwt::Claims,
    briefing: RefCell<Briefing>,
    /// Claims are emptied when this hook returns.
    hook: u64,
}

pub(crate) fn verify(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    briefing::apply_edits();
    briefed::verify(issuer, token).map(|(raw, told)| Claims::new(raw, told)).map_err(lift_rejection)
}

pub(crate) fn introspect(issuer: &str, token: &str) -> Result<Claims, Rejection> {
    briefing::apply_edits();
    jwt::introspect(issuer, token)
        .map(|raw| Claims::new(raw, String::new()))
        .map_err(lift_rejection)
}

fn lift_rejection(rejection: jwt::Rejection) -> Rejection {
    match rejection {
        jwt::Rejection::Token(reason) => Rejection::Token(reason),
        jwt::Rejection::Host(error) => Rejection::Host(lift_error(error)),
    }
}

impl Claims {
    fn new(raw: jwt::Claims, told: String) -> Self {
        Self { raw, briefing: RefCell::new(Briefing::new(told)), hook: briefing::hook_number() }
    }

    fn told<T>(&self, topic: Topic, pointer: &str, read: fn(Option<&str>) -> T) -> Option<T> {
        let is_current = self.hook == briefing::hook_number();
        self.briefing.borrow_mut().answer(topic, pointer).filter(|_| is_current).map(read)
    }

    pub(crate) fn text(&self, pointer: &str) -> Option<String> {
        self.told(Topic::ClaimText, pointer, |text| text.map(str::to_owned))
            .unwrap_or_else(|| self.raw.text(pointer))
    }

    pub(crate) fn texts(&self, pointer: &str) -> Vec<String> {
        let items = |list: Option<&str>| {
            entries::items(list.unwrap_or_default()).map(str::to_owned).collect()
        };
        self.told(Topic::ClaimTexts, pointer, items).unwrap_or_else(|| self.raw.texts(pointer))
    }

    pub(crate) fn json(&self) -> String {
        self.raw.json()
    }

    pub(crate) fn json_at(&self, pointer: &str) -> Option<String> {
        self.raw.json_at(pointer)
    }
}

/// Without the claims, which may be personal.
impl fmt::Debug for Claims {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.raw.fmt(formatter)
    }
}
