//! The wire format of the briefing, for both the gateway and the SDK.
//!
//! A call out of the sandbox costs more than most of what it does, and a filter makes much the same
//! calls for every request. So the gateway keeps a *prefetch list* of what each hook reads and edits
//! ([`encode_list`]). The hook's next run begins with the values of that list ([`Answers`]), and
//! hands over its edits in one batch ([`Edit`]), within an [`EditBudget`]. A log line travels as one
//! text too ([`log`]). `wit/briefing.wit` specifies the format, which built filters depend on.

mod edits;
pub mod items;
pub mod log;
#[cfg(test)]
mod tests;

pub use self::edits::{Action, Edit, EditBudget};

/// What an entry of a prefetch list refers to. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    RequestHeader = 0,
    ResponseHeader = 1,
    Attribute = 2,
    Property = 3,
    RouteId = 4,
    ClientIp = 5,
    Method = 6,
    Path = 7,
    NormalizedPath = 8,
    Query = 9,
    ClaimText = 10,
    ClaimTexts = 11,
}

impl Topic {
    const ALL: [Self; 12] = [
        Self::RequestHeader,
        Self::ResponseHeader,
        Self::Attribute,
        Self::Property,
        Self::RouteId,
        Self::ClientIp,
        Self::Method,
        Self::Path,
        Self::NormalizedPath,
        Self::Query,
        Self::ClaimText,
        Self::ClaimTexts,
    ];

    #[inline]
    pub fn is_header(self) -> bool {
        matches!(self, Self::RequestHeader | Self::ResponseHeader)
    }

    /// Whether two names of this topic mean the same. Only those of headers ignore case.
    #[inline]
    pub fn is_same_name(self, one: &str, other: &str) -> bool {
        one == other || self.is_header() && one.eq_ignore_ascii_case(other)
    }
}

/// Encodes a prefetch list. Answers and edits refer to an entry by its index in it.
pub fn encode_list<'a>(entries: impl IntoIterator<Item = (Topic, &'a str)>) -> String {
    let mut list = String::new();
    for (topic, name) in entries {
        items::push(&mut list, Some(topic as u8), name);
    }
    list
}

/// Decodes as many entries as a mask has bits. One of an unknown topic keeps its index, as `None`.
pub fn decode_list(list: &str) -> impl Iterator<Item = Option<(Topic, &str)>> {
    items::read(list).take(u32::BITS as usize).map(|item| {
        let (tag, name) = items::split_tag(item)?;
        Some((*Topic::ALL.get(usize::from(tag))?, name))
    })
}

/// The values of a prefetch list. Bit `n` of each mask stands for entry `n`.
#[derive(Debug, Default)]
pub struct Answers {
    pub answered: u32,
    /// The answered entries that have a value.
    pub present: u32,
    /// An item for each value.
    pub values: String,
}

impl Answers {
    pub const NONE: Self = Self { answered: 0, present: 0, values: String::new() };
    /// A longer value is left unanswered: copying it on a guess costs more than a host call would.
    pub const MAX_VALUE_BYTES: usize = 4096;
    /// Room for the values that usually follow the first.
    const USUAL_BYTES: usize = 256;

    /// Answers an entry with its value, or with `None` if it has none. Indexes must ascend.
    #[inline]
    pub fn push(&mut self, index: usize, value: Option<&str>) {
        match value {
            Some(value) if value.len() > Self::MAX_VALUE_BYTES => return,
            Some(value) => {
                if self.values.is_empty() {
                    self.values.reserve(value.len() + Self::USUAL_BYTES);
                }
                items::push(&mut self.values, None, value);
                self.present |= 1 << index;
            }
            None => {}
        }
        self.answered |= 1 << index;
    }

    /// `Some(None)` if the entry has no value, and `None` if the gateway has to be asked.
    #[inline(always)]
    pub fn get(&self, index: u8) -> Option<Option<&str>> {
        let bit = 1 << index;
        match (self.answered & bit, self.present & bit) {
            (0, _) => None,
            (_, 0) => Some(None),
            _ => items::nth(&self.values, (self.present & (bit - 1)).count_ones()).map(Some),
        }
    }

    /// Withdraws the answer to an entry that has been edited.
    #[inline(always)]
    pub fn invalidate(&mut self, index: u8) {
        self.answered &= !(1 << index);
    }
}
