//! Writes WebSocket frames, and finds where they end (RFC 6455 §5.2), since a close frame may only
//! go between two.

use crate::exchange::{Failure, Side};

pub(super) const PROTOCOL_ERROR: u16 = 1002;
pub(super) const INVALID_DATA: u16 = 1007;
pub(super) const POLICY_VIOLATION: u16 = 1008;
pub(super) const TOO_LARGE: u16 = 1009;
pub(super) const INTERNAL_ERROR: u16 = 1011;
pub(super) const TRY_AGAIN_LATER: u16 = 1013;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

impl Opcode {
    pub(super) fn of(number: u8) -> Option<Self> {
        let all =
            [Self::Continuation, Self::Text, Self::Binary, Self::Close, Self::Ping, Self::Pong];
        all.into_iter().find(|opcode| *opcode as u8 == number)
    }
}

/// Why the gateway closes a socket.
pub(super) struct Close {
    pub(super) status: u16,
    /// Both peers see this.
    pub(super) reason: String,
    /// None if a filter has asked for it.
    pub(super) failure: Option<Failure>,
}

impl Close {
    pub(super) fn failed(status: u16, failure: Failure) -> Self {
        Self { status, reason: String::new(), failure: Some(failure) }
    }

    pub(super) fn frame(&self, sender: Side) -> Vec<u8> {
        encode(
            Opcode::Close,
            &[&self.status.to_be_bytes(), self.reason.as_bytes()].concat(),
            sender,
        )
    }
}

/// One whole frame, as `sender` would send it.
pub(super) fn encode(opcode: Opcode, payload: &[u8], sender: Side) -> Vec<u8> {
    let mut frame = Vec::with_capacity(LONGEST_HEADER + payload.len());
    frame.push(0x80 | opcode as u8);
    match payload.len() {
        length @ ..126 => frame.push(length as u8),
        length @ ..65_536 => frame.extend([126].into_iter().chain((length as u16).to_be_bytes())),
        length => frame.extend([127].into_iter().chain((length as u64).to_be_bytes())),
    }
    let mask = (sender == Side::Request).then(|| fastrand::u32(..).to_be_bytes());
    frame.extend(mask.into_iter().flatten());
    let start = frame.len();
    frame.extend_from_slice(payload);
    if let Some(mask) = mask {
        frame[1] |= 0x80;
        apply_mask(&mut frame[start..], mask, 0);
    }
    frame
}

/// `offset` is where `bytes` start in their frame's payload.
pub(super) fn apply_mask(bytes: &mut [u8], mut mask: [u8; 4], offset: u64) {
    mask.rotate_left((offset % 4) as usize);
    for word in bytes.chunks_mut(4) {
        word.iter_mut().zip(mask).for_each(|(byte, key)| *byte ^= key);
    }
}

const LONGEST_HEADER: usize = 14;

/// Tracks the position in the current frame. It validates nothing and keeps no payload.
#[derive(Default)]
pub(super) struct FrameTracker {
    header: [u8; LONGEST_HEADER],
    header_read: usize,
    payload_left: u64,
}

impl FrameTracker {
    /// How many more bytes are sure to belong to the current frame. Zero between two frames.
    pub(super) fn bytes_left(&self) -> u64 {
        if self.header_read > 0 { 1 } else { self.payload_left }
    }

    pub(super) fn advance(&mut self, mut bytes: &[u8]) {
        while let Some((&first, rest)) = bytes.split_first() {
            if self.payload_left > 0 {
                let skipped = self.payload_left.min(bytes.len() as u64);
                self.payload_left -= skipped;
                bytes = &bytes[skipped as usize..];
                continue;
            }
            self.header[self.header_read] = first;
            self.header_read += 1;
            bytes = rest;
            if let Some(length) = payload_length(&self.header[..self.header_read]) {
                (self.header_read, self.payload_left) = (0, length);
            }
        }
    }
}

/// None until `header` is complete.
fn payload_length(header: &[u8]) -> Option<u64> {
    let [_, second, rest @ ..] = header else { return None };
    let mask_bytes = if second & 0x80 == 0 { 0 } else { 4 };
    match (second & 0x7f, &rest[..rest.len().checked_sub(mask_bytes)?]) {
        (126, length) => Some(u16::from_be_bytes(length.try_into().ok()?).into()),
        (127, length) => Some(u64::from_be_bytes(length.try_into().ok()?)),
        (length, _) => Some(length.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_end_of_a_frame_is_a_boundary_however_it_arrives() {
        let frames = [
            vec![0x89, 0],
            [&[0x81, 0x83, 1, 2, 3, 4][..], b"abc"].concat(),
            [&[0x82, 126, 1, 0][..], &[0x88; 256]].concat(),
            [&[0x82, 0xff, 0, 0, 0, 0, 0, 1, 0, 0, 1, 2, 3, 4][..], &[0; 65_536]].concat(),
        ];
        for piece_size in [1, 3, 100_000] {
            let mut tracker = FrameTracker::default();
            for frame in &frames {
                let mut left = frame.len() as u64;
                for piece in frame.chunks(piece_size) {
                    tracker.advance(piece);
                    left -= piece.len() as u64;
                    assert!(tracker.bytes_left() <= left);
                    assert_eq!(tracker.bytes_left() == 0, left == 0);
                }
            }
        }
    }
}
