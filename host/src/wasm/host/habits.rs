//! What an instance's hooks have been seen to read and edit, which their briefings are made of.

use std::sync::Arc;

use http::HeaderName;

use super::{Phase, kept_names};

/// For each hook, and for claims.
const MAX_HABITS: usize = 24;
/// A full list starts afresh once it has had no room this often.
const MAX_MISSES: usize = 4096;

/// Numbered as in the WIT. Those that can be edited come first.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Topic {
    RequestHeader,
    ResponseHeader,
    Attribute,
    Property,
    RouteId,
    ClientIp,
    Method,
    Path,
    NormalizedPath,
    Query,
    ClaimText,
    ClaimTexts,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Read,
    Edit,
}

pub(super) struct Habit {
    pub(super) topic: Topic,
    /// Of up to 255 bytes.
    pub(super) name: Arc<str>,
    pub(super) header: Option<HeaderName>,
    pub(super) is_read: bool,
    pub(super) is_edited: bool,
}

/// Edits name a habit by its place, so while a hook runs a list only grows.
#[derive(Default)]
pub(in crate::wasm) struct Habits {
    /// None for a plugin that takes no briefings.
    lists: Option<[Vec<Habit>; 4]>,
    misses: usize,
}

const CLAIMS: usize = 3;

impl Habits {
    pub(in crate::wasm) fn learning() -> Self {
        Self { lists: Some(Default::default()), misses: 0 }
    }

    /// For between hooks. What filled a list may be what no request needs any more.
    pub(super) fn review(&mut self) {
        if self.misses > MAX_MISSES {
            *self = Self::learning();
        }
    }

    pub(super) fn of(&self, phase: Phase) -> &[Habit] {
        self.lists.as_ref().zip(place(phase)).map_or(&[], |(lists, place)| &lists[place])
    }

    pub(super) fn of_claims(&self) -> &[Habit] {
        self.lists.as_ref().map_or(&[], |lists| &lists[CLAIMS])
    }

    pub(super) fn note(&mut self, phase: Phase, topic: Topic, name: &str, used: Use) {
        let is_claim = matches!(topic, Topic::ClaimText | Topic::ClaimTexts);
        let place = if is_claim { Some(CLAIMS) } else { place(phase) };
        let Some((lists, place)) = self.lists.as_mut().zip(place) else { return };
        let list = &mut lists[place];
        let is_header = matches!(topic, Topic::RequestHeader | Topic::ResponseHeader);
        let is_named = |it: &str| it == name || is_header && it.eq_ignore_ascii_case(name);
        let habit = match list.iter().position(|it| it.topic == topic && is_named(&it.name)) {
            Some(known) => &mut list[known],
            None if name.len() > u8::MAX.into() => return,
            None if list.len() == MAX_HABITS => return self.misses += 1,
            None => {
                let Ok(header) = is_header.then(|| HeaderName::try_from(name)).transpose() else {
                    return;
                };
                let name = header.as_ref().map_or(name, HeaderName::as_str).into();
                list.push_mut(Habit { topic, name, header, is_read: false, is_edited: false })
            }
        };
        habit.is_read |= used == Use::Read;
        if used == Use::Edit && !std::mem::replace(&mut habit.is_edited, true) {
            habit.header = habit.header.as_ref().map(kept_names::keep);
        }
    }
}

fn place(phase: Phase) -> Option<usize> {
    [Phase::Request, Phase::Response, Phase::Complete].iter().position(|it| *it == phase)
}
