//! What the gateway has told the running hook in advance, and the edits that it has yet to hear of.
//! The WIT's `briefing` has the format.

use std::cell::RefCell;

use super::bindings::gatewright::filter::briefing as wit;
use super::entries::Entry;

const ANSWERED: u8 = 1;
const PRESENT: u8 = 2;
const EDITABLE: u8 = 4;
/// Those behind are ignored.
const MAX_ENTRIES: u8 = u64::BITS as u8;
const MAX_EDITS: usize = 16;
const MAX_EDITED_BYTES: usize = 4096;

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

#[derive(Clone, Copy)]
pub(super) enum Action {
    Set,
    Append,
    Remove,
}

pub(super) struct Briefing {
    text: String,
    /// The index and the offset at which a search starts. Entries come in the order in which a hook
    /// has used them before.
    cursor: (u8, usize),
    /// A bit for each entry whose answer an edit has outdated.
    edited: u64,
}

struct Hook {
    /// Counts the hooks that have ended.
    number: u64,
    briefing: Briefing,
    edits: Vec<u8>,
    edit_count: usize,
    edited_bytes: usize,
}

thread_local! {
    static HOOK: RefCell<Hook> = const {
        let briefing = Briefing::new(String::new());
        RefCell::new(Hook { number: 0, briefing, edits: Vec::new(), edit_count: 0, edited_bytes: 0 })
    };
}

impl Briefing {
    pub(super) const fn new(text: String) -> Self {
        Self { text, cursor: (0, 0), edited: 0 }
    }

    /// The outer None says that the gateway has to be asked.
    pub(super) fn answer(&mut self, topic: Topic, name: &str) -> Option<Option<&str>> {
        let (index, Entry { flags, value, .. }) = self.find(topic, name)?;
        // What is read and may be edited is likely to be edited next.
        if flags & EDITABLE == 0 {
            self.cursor = (index + 1, value.end);
        }
        let value = self.text.get(value)?;
        let is_answered = flags & ANSWERED != 0 && self.edited >> index & 1 == 0;
        is_answered.then(|| (flags & PRESENT != 0).then_some(value))
    }

    #[inline(always)]
    fn find(&mut self, topic: Topic, name: &str) -> Option<(u8, Entry)> {
        let is_header = matches!(topic, Topic::RequestHeader | Topic::ResponseHeader);
        let (mut index, mut offset) = self.cursor;
        let mut has_wrapped = index == 0;
        loop {
            let Some(entry) = Entry::at(&self.text, offset).filter(|_| index < MAX_ENTRIES) else {
                if std::mem::replace(&mut has_wrapped, true) {
                    return None;
                }
                (index, offset) = (0, 0);
                continue;
            };
            if entry.topic == topic as u8 && entry.name.end - entry.name.start == name.len() {
                let (known, name) =
                    (self.text.as_bytes().get(entry.name.clone())?, name.as_bytes());
                if is_same(known, name) || is_header && known.eq_ignore_ascii_case(name) {
                    self.cursor = (index, offset);
                    return Some((index, entry));
                }
            }
            (index, offset) = (index + 1, entry.value.end);
        }
    }
}

/// For slices of one length. In Wasm, `==` goes a byte at a time.
#[inline(always)]
fn is_same(one: &[u8], other: &[u8]) -> bool {
    let word = |bytes: &[u8; 8]| u64::from_ne_bytes(*bytes);
    let (Some(end), Some(other_end)) = (one.last_chunk(), other.last_chunk()) else {
        return one.iter().zip(other).all(|(one, other)| one == other);
    };
    let mut pairs = one.as_chunks().0.iter().zip(other.as_chunks().0);
    word(end) == word(other_end) && pairs.all(|(one, other)| word(one) == word(other))
}

/// Runs a hook, and then makes the edits that it has left.
pub(super) fn during<T>(told: Option<String>, hook: impl FnOnce() -> T) -> T {
    HOOK.with_borrow_mut(|it| it.briefing = Briefing::new(told.unwrap_or_default()));
    let result = hook();
    end();
    HOOK.with_borrow_mut(|it| (it.number, it.edit_count, it.edited_bytes) = (it.number + 1, 0, 0));
    result
}

pub(super) fn hook_number() -> u64 {
    HOOK.with_borrow(|hook| hook.number)
}

/// As [`Briefing::answer`], of the running hook's.
pub(super) fn answer(topic: Topic, name: &str) -> Option<Option<String>> {
    HOOK.with_borrow_mut(|hook| Some(hook.briefing.answer(topic, name)?.map(str::to_owned)))
}

/// Keeps an edit for later, and tells whether the briefing covers it.
pub(super) fn defer(action: Action, topic: Topic, name: &str, value: &[u8]) -> bool {
    HOOK.with_borrow_mut(|hook| {
        let fits =
            hook.edit_count < MAX_EDITS && value.len() <= MAX_EDITED_BYTES - hook.edited_bytes;
        let found = hook.briefing.find(topic, name);
        let Some((index, entry)) = found.filter(|(_, entry)| fits && entry.flags & EDITABLE != 0)
        else {
            return false;
        };
        hook.briefing.cursor = (index + 1, entry.value.end);
        hook.briefing.edited |= 1 << index;
        hook.edit_count += 1;
        hook.edited_bytes += value.len();
        let [low, high] = (value.len() as u16).to_le_bytes();
        hook.edits.extend([action as u8, index, low, high]);
        hook.edits.extend_from_slice(value);
        true
    })
}

/// For before a call that could tell whether they have been made, or that waits: the hook may be
/// cancelled there.
pub(super) fn apply_edits() {
    HOOK.with_borrow_mut(|hook| {
        if !hook.edits.is_empty() {
            wit::apply(&hook.edits);
            hook.edits.clear();
        }
    });
}

/// For before a call that could make it untrue.
pub(super) fn end() {
    apply_edits();
    HOOK.with_borrow_mut(|hook| hook.briefing = Briefing::new(String::new()));
}
