//! Lists what an instance's hooks read and edit, so that briefings can supply it in advance.

use std::borrow::Cow;

use gatewright_rules::briefing::{Topic, encode_list};
use http::HeaderName;

use super::interned_names;
use crate::exchange::{Property, Side};
use crate::sandbox::bindings::briefing::Hook;
use crate::sandbox::host::Host;

const MAX_ENTRIES: usize = 24;
pub(super) const MAX_NAME_BYTES: usize = 255;
/// All lists are cleared after one has had no room this many times, as its entries may be stale.
const MAX_OVERFLOWS: usize = 4096;

/// A header, attribute, property, claim or part of the request line.
pub(super) struct Entry {
    pub(super) topic: Topic,
    pub(super) name: Cow<'static, str>,
    pub(super) header: Option<HeaderName>,
    pub(super) property: Property,
    pub(super) is_read: bool,
    pub(super) is_edited: bool,
}

/// The WIT's `agenda`. Edits refer to an entry by index, so the list only grows while a hook runs.
#[derive(Default)]
pub(super) struct PrefetchList {
    pub(super) entries: Vec<Entry>,
    /// Whether the guest has the current list.
    is_sent: bool,
    overflows: usize,
}

#[derive(Default)]
pub(super) struct PrefetchLists {
    request: PrefetchList,
    response: PrefetchList,
    complete: PrefetchList,
    pub(super) claims: PrefetchList,
}

impl Entry {
    /// The message that a header belongs to.
    pub(super) fn side(&self) -> Side {
        if self.topic == Topic::ResponseHeader { Side::Response } else { Side::Request }
    }
}

impl PrefetchList {
    /// Returns the encoded list if it has changed since the last call.
    pub(super) fn take_update(&mut self) -> Option<String> {
        let is_sent = std::mem::replace(&mut self.is_sent, true);
        (!is_sent).then(|| encode_list(self.entries.iter().map(|it| (it.topic, &*it.name))))
    }

    /// Finds the entry, or adds it if it fits.
    fn entry(&mut self, topic: Topic, name: &str) -> Option<&mut Entry> {
        let is_same = |it: &Entry| it.topic == topic && topic.is_same_name(&it.name, name);
        if let Some(index) = self.entries.iter().position(is_same) {
            return Some(&mut self.entries[index]);
        }
        if name.len() > MAX_NAME_BYTES {
            return None;
        }
        if self.entries.len() == MAX_ENTRIES {
            self.overflows += 1;
            return None;
        }
        let header = topic.is_header().then(|| HeaderName::try_from(name)).transpose().ok()?;
        let name: Cow<str> = header.as_ref().map_or(name, HeaderName::as_str).to_owned().into();
        let property = Property::named(&name);
        self.is_sent = false;
        let entry = Entry { topic, name, header, property, is_read: false, is_edited: false };
        Some(self.entries.push_mut(entry))
    }
}

impl PrefetchLists {
    pub(super) fn of(&mut self, hook: Hook) -> &mut PrefetchList {
        match hook {
            Hook::Request => &mut self.request,
            Hook::Response => &mut self.response,
            Hook::Complete => &mut self.complete,
        }
    }

    pub(super) fn keep_overflowing(&self) -> bool {
        let Self { request, response, complete, claims } = self;
        request.overflows + response.overflows + complete.overflows + claims.overflows
            > MAX_OVERFLOWS
    }
}

impl Host {
    pub(in crate::sandbox) fn note_read(&mut self, topic: Topic, name: &str) {
        if let Some(entry) = self.list_entry(topic, name) {
            entry.is_read = true;
        }
    }

    /// Records an edit, so that later briefings allow it without a grant check. Call this only for
    /// an edit that the plugin may make in this hook on every request.
    pub(in crate::sandbox) fn note_edit(&mut self, topic: Topic, name: &str) {
        let Some(entry) = self.list_entry(topic, name).filter(|it| !it.is_edited) else { return };
        entry.is_edited = true;
        match &mut entry.header {
            Some(header) => *header = interned_names::header(header),
            None => entry.name = interned_names::text(name),
        }
    }

    fn list_entry(&mut self, topic: Topic, name: &str) -> Option<&mut Entry> {
        let lists = self.briefing.lists.as_mut()?;
        let is_claim = matches!(topic, Topic::ClaimText | Topic::ClaimTexts);
        let list =
            if is_claim { &mut lists.claims } else { lists.of(self.scope.briefed_hook()?) };
        list.entry(topic, name)
    }
}
