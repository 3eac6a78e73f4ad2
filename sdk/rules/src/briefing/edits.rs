//! The header and attribute edits that a hook hands over in one batch.

/// The numbers are part of the format. An attribute can only be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Set = 0,
    Append = 1,
    Remove = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edit<'a> {
    pub action: Action,
    /// Of the header or attribute, in the hook's prefetch list.
    pub index: u8,
    pub value: &'a [u8],
}

impl<'a> Edit<'a> {
    /// Appends this to a batch. It must fit an [`EditBudget`], since its length has 16 bits.
    #[inline(always)]
    pub fn encode(self, batch: &mut Vec<u8>) {
        let [low, high] = (self.value.len() as u16).to_le_bytes();
        batch.extend([self.action as u8, self.index, low, high]);
        batch.extend_from_slice(self.value);
    }

    /// Takes the first edit off a batch. `None` if it is malformed.
    #[inline]
    pub fn decode(batch: &mut &'a [u8]) -> Option<Self> {
        let (&[action, index, low, high], rest) = batch.split_first_chunk()?;
        let action = *[Action::Set, Action::Append, Action::Remove].get(usize::from(action))?;
        let value;
        (value, *batch) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        Some(Self { action, index, value })
    }
}

/// The edits that a briefing still allows. The SDK spends it to decide which edits can wait for the
/// batch, and the gateway to check them.
#[derive(Debug, Default)]
pub struct EditBudget {
    /// Bit `n` is set if entry `n` of the prefetch list may be edited.
    editable: u32,
    edits: usize,
    bytes: usize,
}

impl EditBudget {
    pub const NONE: Self = Self::new(0);
    pub const MAX_EDITS: usize = 16;
    /// Of all values together.
    pub const MAX_BYTES: usize = 4096;

    #[inline]
    pub const fn new(editable: u32) -> Self {
        Self { editable, edits: Self::MAX_EDITS, bytes: Self::MAX_BYTES }
    }

    /// Counts the edit if the budget covers it, and tells whether it does.
    #[inline(always)]
    pub fn spend(&mut self, edit: Edit) -> bool {
        let is_covered = self.editable.unbounded_shr(edit.index.into()) & 1 == 1
            && self.edits > 0
            && edit.value.len() <= self.bytes;
        if is_covered {
            self.edits -= 1;
            self.bytes -= edit.value.len();
        }
        is_covered
    }
}
