//! The guest's side of the briefing: the values that the gateway has sent the running hook in
//! advance, and the batch of edits that it has not been sent yet. `gatewright_rules::briefing`
//! explains the mechanism, and has its format.

use std::cell::RefCell;

use gatewright_rules::briefing::{Action, Answers, Edit, EditBudget, Topic};

use super::bindings::gatewright::filter::briefing::{self as wit, Brief, Hook};
use super::prefetch_list::PrefetchList;

/// Each hook has a prefetch list, and so have claims.
#[derive(Clone, Copy)]
enum List {
    Request,
    Response,
    Complete,
    Claims,
}

struct State {
    /// Indexed by `List`.
    lists: [PrefetchList; 4],
    /// Counts the hooks that have ended.
    hook_number: u64,
    /// The running hook's list, which `answers` and `batch` refer to.
    running: List,
    answers: Answers,
    budget: EditBudget,
    batch: Vec<u8>,
}

thread_local! {
    static STATE: RefCell<State> = const {
        RefCell::new(State {
            lists: [const { PrefetchList::new() }; 4],
            hook_number: 0,
            running: List::Request,
            answers: Answers::NONE,
            budget: EditBudget::NONE,
            batch: Vec::new(),
        })
    };
}

impl State {
    #[inline(always)]
    fn receive(&mut self, list: List, brief: Brief) -> Answers {
        let Brief { agenda, answered, present, answers, editable: _ } = brief;
        let list = &mut self.lists[list as usize];
        if let Some(encoded) = agenda {
            list.replace(&encoded);
        }
        list.rewind();
        Answers { answered, present, values: answers.unwrap_or_default() }
    }

    #[inline(always)]
    fn index(&self, list: List, topic: Topic, name: &str) -> Option<u8> {
        self.lists[list as usize].index(topic, name)
    }

    #[inline(always)]
    fn discard(&mut self) {
        (self.answers, self.budget) = (Answers::NONE, EditBudget::NONE);
    }
}

/// Ends the running hook, and gives the next with its filter's number.
#[inline(always)]
pub(super) fn next_hook() -> Option<(Hook, u32)> {
    STATE.with_borrow_mut(|state| {
        // Free the old answers first, so that the new ones can reuse their memory.
        state.discard();
        let next = wit::next_turn(&state.batch);
        state.batch.clear();
        state.hook_number += 1;
        let wit::Turn { hook, filter, brief } = next?;
        state.running = match hook {
            Hook::Request => List::Request,
            Hook::Response => List::Response,
            Hook::Complete => List::Complete,
        };
        state.budget = EditBudget::new(brief.editable);
        state.answers = state.receive(state.running, brief);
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

/// A value from the running hook's briefing. The outer `None` means that the gateway has to be asked.
pub(super) fn prefetched(topic: Topic, name: &str) -> Option<Option<String>> {
    STATE.with_borrow(|state| {
        Some(state.answers.get(state.index(state.running, topic, name)?)?.map(str::to_owned))
    })
}

pub(super) fn receive_claims(brief: Brief) -> Answers {
    STATE.with_borrow_mut(|state| state.receive(List::Claims, brief))
}

/// Like `prefetched`, from the answers that came with a token's claims.
pub(super) fn prefetched_claim<'a>(
    answers: &'a Answers,
    topic: Topic,
    pointer: &str,
) -> Option<Option<&'a str>> {
    answers.get(STATE.with_borrow(|state| state.index(List::Claims, topic, pointer))?)
}

/// Adds an edit to the batch if the briefing covers it, and tells whether it does.
#[inline(always)]
pub(super) fn defer(action: Action, topic: Topic, name: &str, value: &[u8]) -> bool {
    STATE.with_borrow_mut(|state| {
        let Some(index) = state.index(state.running, topic, name) else { return false };
        let edit = Edit { action, index, value };
        let is_covered = state.budget.spend(edit);
        if is_covered {
            state.answers.invalidate(index);
            edit.encode(&mut state.batch);
        }
        is_covered
    })
}

/// For a call that takes the batch as an argument.
#[inline(always)]
pub(super) fn with_edits<T>(call: impl FnOnce(&[u8]) -> T) -> T {
    STATE.with_borrow_mut(|state| {
        let result = call(&state.batch);
        state.batch.clear();
        result
    })
}

/// Sends the batch. Do so before a call that could see the edits, and before one that can wait: the
/// gateway then makes them final, so that they survive if the hook is stopped.
#[inline(always)]
pub(super) fn apply_edits() {
    with_edits(|edits| {
        if !edits.is_empty() {
            wit::apply(edits);
        }
    });
}

/// Sends the batch and discards the briefing. Do so before a call that could outdate its values.
pub(super) fn end() {
    apply_edits();
    STATE.with_borrow_mut(State::discard);
}
