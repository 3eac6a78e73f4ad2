//! Finds the JSON in an event stream: the `data` of each event that begins like JSON.

use super::opening::{BYTE_ORDER_MARK, Opening};
use super::remover::Remover;

const DATA: &[u8] = b"data:";

#[derive(Default)]
pub(super) struct Events {
    line: Line,
    opening: Opening,
    follows_return: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Line {
    #[default]
    Empty,
    /// The line has matched this many bytes of `data:` so far.
    Name(usize),
    Data,
    Other,
}

impl Events {
    /// Has the remover take the byte if it is an event's JSON, and otherwise keeps it.
    pub(super) fn take(
        &mut self,
        byte: u8,
        remover: &mut Remover,
        kept: &mut Vec<u8>,
    ) -> Result<(), &'static str> {
        if self.is_data(byte, remover)? {
            return self.opening.take(byte, remover, kept);
        }
        kept.push(byte);
        Ok(())
    }

    fn is_data(&mut self, byte: u8, remover: &Remover) -> Result<bool, &'static str> {
        let follows_return = std::mem::replace(&mut self.follows_return, byte == b'\r');
        self.line = match (self.line, byte) {
            (_, b'\n') if follows_return => Line::Empty,
            (Line::Empty, b'\r' | b'\n') => {
                self.opening = Opening::default();
                remover.end()?;
                Line::Empty
            }
            (_, b'\r' | b'\n') => Line::Empty,
            (Line::Data, _) => return Ok(true),
            (Line::Empty, _) if BYTE_ORDER_MARK.contains(&byte) => Line::Empty,
            (Line::Empty, _) if byte == DATA[0] => Line::Name(1),
            (Line::Name(length), b':') if length + 1 == DATA.len() => Line::Data,
            (Line::Name(length), _) if byte == DATA[length] => Line::Name(length + 1),
            _ => Line::Other,
        };
        Ok(false)
    }
}
