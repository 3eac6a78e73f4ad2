//! The briefing, which saves a plugin most of its calls to the host.
//!
//! A call out of the sandbox costs more than most of what it does, and a filter makes much the same
//! calls for every request. So each instance notes which headers, attributes, properties and claims
//! its hooks read and edit (`prefetch_list`). When a hook next runs, the host passes those values in
//! at the start, and says which edits are allowed (`answers`). The guest hands its edits back in one
//! batch, and the host checks each (`edits`). The fixed part of a log line is likewise decoded only
//! once (`prepared_lines`). Whatever a briefing lacks, the guest asks for with the ordinary calls in
//! `sandbox::host`, so a plugin behaves the same with or without one. `wit/briefing.wit` specifies
//! the format, and `gatewright_rules::briefing` encodes and decodes it for both sides.

mod answers;
mod edits;
mod imports;
mod interned_names;
mod prefetch_list;
mod prepared_lines;

use gatewright_rules::briefing::EditBudget;
use wasmtime::Store;
use wasmtime::component::{Instance, ResourceAny, TypedFunc};

pub(super) use self::imports::link;
use self::prefetch_list::PrefetchLists;
use self::prepared_lines::PreparedLines;
use super::bindings::briefing as wit;
use super::host::{Host, Phase, Returned, Scope};
use super::instance::Configured;
use crate::chain::Hook;

const EXPORT: &str = "gatewright:filter/briefed-hooks@1.1.0";

/// The optional export by which a plugin asks for briefings.
pub(super) struct BriefedHooks {
    pub(super) filter_number: TypedFunc<(ResourceAny,), (u32,)>,
    pub(super) serve: TypedFunc<(), ()>,
}

/// One instance's state for the `briefing` interface.
#[derive(Default)]
pub(super) struct State {
    /// `None` unless the plugin exports `briefed-hooks`.
    lists: Option<PrefetchLists>,
    budget: EditBudget,
    /// What the running hook has given to `stop`. A guest in its serving loop cannot return.
    stopped: Option<Returned>,
    /// Set when a batched edit was rejected. Its error is in `stopped`, and cannot be replaced.
    has_rejected_edit: bool,
    prepared_lines: PreparedLines,
    /// The hook for which the guest is leaving its loop.
    pub(super) unbriefed: Option<(Phase, Configured)>,
    /// A reusable buffer for the arguments of calls.
    buffer: Vec<u8>,
}

impl BriefedHooks {
    pub(super) fn find(
        instance: &Instance,
        store: &mut Store<Host>,
    ) -> wasmtime::Result<Option<Self>> {
        let Some(interface) = instance.get_export_index(&mut *store, None, EXPORT) else {
            return Ok(None);
        };
        let [filter_number, serve] = ["filter-number", "serve"].map(|name| {
            let found = instance.get_export_index(&mut *store, Some(&interface), name);
            found.ok_or_else(|| wasmtime::format_err!("{EXPORT} lacks `{name}`"))
        });
        store.data_mut().briefing.lists = Some(PrefetchLists::default());
        Ok(Some(Self {
            filter_number: instance.get_typed_func(&mut *store, filter_number?)?,
            serve: instance.get_typed_func(&mut *store, serve?)?,
        }))
    }
}

/// None for a hook that gets no briefing.
fn briefed(phase: Phase) -> Option<wit::Hook> {
    match phase {
        Phase::Hook(Hook::Request) => Some(wit::Hook::Request),
        Phase::Hook(Hook::Response) => Some(wit::Hook::Response),
        Phase::Hook(Hook::Complete) => Some(wit::Hook::Complete),
        Phase::Hook(Hook::Attempt | Hook::Message)
        | Phase::Body
        | Phase::Timer
        | Phase::Shutdown => None,
    }
}

impl Scope {
    fn briefed_hook(&self) -> Option<wit::Hook> {
        briefed(self.call()?.phase)
    }
}

impl State {
    pub(super) fn begin(&mut self) {
        if let Some(lists) = &mut self.lists
            && lists.keep_overflowing()
        {
            *lists = PrefetchLists::default();
        }
        (self.budget, self.stopped, self.has_rejected_edit) = (EditBudget::NONE, None, false);
    }

    /// Allows no more batched edits. Their size checks did not reckon with direct ones.
    pub(super) fn end_batch(&mut self) {
        self.budget = EditBudget::NONE;
    }

    pub(super) fn take_stopped(&mut self) -> Option<Returned> {
        self.stopped.take()
    }

    pub(super) fn stop(&mut self, returned: Returned) {
        if !self.has_rejected_edit {
            self.stopped = Some(returned);
        }
    }
}
