//! Detects from its first bytes whether a body is JSON although it is not labelled as JSON.

use super::remover::Remover;

pub(super) const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

/// JSON with fields begins as an object does, perhaps inside lists: `{"` or `[{"`.
#[derive(Clone, Copy)]
pub(super) enum Opening {
    Undecided { lists: usize, has_object: bool },
    Json,
    Other,
}

impl Default for Opening {
    fn default() -> Self {
        Self::Undecided { lists: 0, has_object: false }
    }
}

impl Opening {
    /// Has the remover take the byte if the text is JSON, and otherwise keeps it.
    pub(super) fn take(
        &mut self,
        byte: u8,
        remover: &mut Remover,
        kept: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        if let Self::Undecided { lists, has_object } = *self {
            *self = match (byte, has_object) {
                _ if byte.is_ascii_whitespace() || BYTE_ORDER_MARK.contains(&byte) => *self,
                (b'[', false) => Self::Undecided { lists: lists + 1, has_object },
                (b'{', false) => Self::Undecided { lists, has_object: true },
                (b'"' | b'}', true) => {
                    // The brackets so far have been passed on, and the remover has yet to see them.
                    let mut seen = std::iter::repeat_n(b'[', lists).chain(*b"{");
                    seen.try_for_each(|bracket| remover.take(bracket, &mut Vec::new()))?;
                    Self::Json
                }
                _ => Self::Other,
            };
        }
        if matches!(self, Self::Json) {
            return remover.take(byte, kept);
        }
        kept.push(byte);
        Ok(())
    }
}
