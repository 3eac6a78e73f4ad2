//! What the gateway has told the running hook in advance, and the edits that it has yet to hear of.
//! The WIT's `briefing` has the format.

use std::cell::RefCell;

use super::agenda::{Agenda, Topic};
use super::bindings::gatewright::filter::briefing::{self as wit, Brief, Hook};
use super::items;

const MAX_EDITS: usize = 16;
const MAX_EDITED_BYTES: usize = 4096;
/// Among the agendas, that of claims comes after those of the hooks.
const CLAIMS: usize = 3;

#[derive(Clone, Copy)]
pub(super) enum Action {
    Set,
    Append,
    Remove,
}

pub(super) struct Briefing {
    agenda: usize,
    answered: u32,
    present: u32,
    editable: u32,
    answers: String,
}

struct State {
    agendas: [Agenda; 4],
    /// Counts the hooks that have ended.
    hook_number: u64,
    briefing: Briefing,
    edits: Vec<u8>,
    edit_count: usize,
    edited_bytes: usize,
}

thread_local! {
    static STATE: RefCell<State> = const {
        RefCell::new(State {
            agendas: [const { Agenda::new() }; 4],
            hook_number: 0,
            briefing: Briefing::NONE,
            edits: Vec::new(),
            edit_count: 0,
            edited_bytes: 0,
        })
    };
}

impl Briefing {
    pub(super) const NONE: Self =
        Self { agenda: 0, answered: 0, present: 0, editable: 0, answers: String::new() };

    pub(super) fn on_claims(brief: Brief) -> Self {
        STATE.with_borrow_mut(|state| state.take_in(CLAIMS, brief))
    }

    /// The outer None says that the gateway has to be asked.
    pub(super) fn answer(&self, topic: Topic, name: &str) -> Option<Option<&str>> {
        STATE.with_borrow(|state| self.answer_by(&state.agendas, topic, name))
    }

    #[inline(always)]
    fn answer_by(&self, agendas: &[Agenda; 4], topic: Topic, name: &str) -> Option<Option<&str>> {
        let bit = 1 << agendas.get(self.agenda)?.place(topic, name)?;
        match (self.answered & bit, self.present & bit) {
            (0, _) => None,
            (_, 0) => Some(None),
            _ => items::nth(&self.answers, (self.present & (bit - 1)).count_ones()).map(Some),
        }
    }
}

impl State {
    #[inline(always)]
    fn take_in(&mut self, agenda: usize, brief: Brief) -> Briefing {
        let Brief { agenda: news, answered, present, editable, answers } = brief;
        if let Some(list) = news {
            self.agendas[agenda].replace(&list);
        }
        self.agendas[agenda].rewind();
        Briefing { agenda, answered, present, editable, answers: answers.unwrap_or_default() }
    }
}

/// Ends the running hook, and gives the next with its filter's number.
#[inline(always)]
pub(super) fn next_hook() -> Option<(Hook, u32)> {
    STATE.with_borrow_mut(|state| {
        // Its memory then serves the next.
        state.briefing = Briefing::NONE;
        let turn = wit::next_turn(&state.edits);
        state.edits.clear();
        (state.hook_number, state.edit_count, state.edited_bytes) = (state.hook_number + 1, 0, 0);
        let wit::Turn { hook, filter, brief } = turn?;
        state.briefing = state.take_in(hook as usize, brief);
        Some((hook, filter))
    })
}

/// Runs a hook that the gateway has called directly.
pub(super) fn without<T>(hook: impl FnOnce() -> T) -> T {
    let result = hook();
    STATE.with_borrow_mut(|state| state.hook_number += 1);
    result
}

pub(super) fn hook_number() -> u64 {
    STATE.with_borrow(|state| state.hook_number)
}

/// As [`Briefing::answer`], of the running hook's.
pub(super) fn answer(topic: Topic, name: &str) -> Option<Option<String>> {
    STATE.with_borrow(|state| {
        Some(state.briefing.answer_by(&state.agendas, topic, name)?.map(str::to_owned))
    })
}

/// Keeps an edit for later, and tells whether the briefing covers it.
#[inline(always)]
pub(super) fn defer(action: Action, topic: Topic, name: &str, value: &[u8]) -> bool {
    STATE.with_borrow_mut(|state| {
        let State { agendas, briefing, edits, edit_count, edited_bytes, .. } = state;
        let fits = *edit_count < MAX_EDITS && value.len() <= MAX_EDITED_BYTES - *edited_bytes;
        let place = agendas.get(briefing.agenda).and_then(|agenda| agenda.place(topic, name));
        let Some(place) = place.filter(|place| fits && briefing.editable >> place & 1 == 1) else {
            return false;
        };
        briefing.answered &= !(1 << place);
        *edit_count += 1;
        *edited_bytes += value.len();
        let [low, high] = (value.len() as u16).to_le_bytes();
        edits.extend([action as u8, place as u8, low, high]);
        edits.extend_from_slice(value);
        true
    })
}

/// For a call that takes the edits along.
#[inline(always)]
pub(super) fn with_edits<T>(call: impl FnOnce(&[u8]) -> T) -> T {
    STATE.with_borrow_mut(|state| {
        let result = call(&state.edits);
        state.edits.clear();
        result
    })
}

/// For before a call that could tell whether they have been made, or that waits: the hook may be
/// cancelled there.
#[inline(always)]
pub(super) fn apply_edits() {
    with_edits(|edits| {
        if !edits.is_empty() {
            wit::apply(edits);
        }
    });
}

/// For before a call that could make it untrue.
pub(super) fn end() {
    apply_edits();
    STATE.with_borrow_mut(|state| state.briefing = Briefing::NONE);
}
