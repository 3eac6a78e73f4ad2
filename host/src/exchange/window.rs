//! Charges a decoder's memory, most of which is its window of recent output.
//!
//! The decoders do not tell what they have allocated, so it is worked out from what passes through.
//! gzip and zstd fill their windows as their output is read. Brotli decodes ahead as far as its
//! input goes, so a few bytes from a client can fill the whole window that its header states.

use gatewright_rules::coding::Coding;

use super::memory::{Account, Charge};
use super::{Failure, Side};

/// The 8 MiB window that RFC 9659 allows in HTTP.
pub(super) const ZSTD_WINDOW_LOG: u32 = 23;
/// How far a service's answer in Brotli is taken to expand.
const USUAL_RATIO: usize = 16;

pub(super) struct Window {
    charge: Charge,
    /// The decoder's tables and buffers.
    fixed: usize,
    /// None for Brotli, until its first byte.
    size: Option<usize>,
    /// How much each byte of input may fill before any output is read.
    ahead: usize,
    filled: usize,
}

impl Window {
    pub(super) fn new(coding: Coding, side: Side, account: &Account) -> Self {
        let (fixed, size, ahead) = match (coding, side) {
            (Coding::Gzip | Coding::Deflate, _) => (48 << 10, Some(0), 0),
            (Coding::Zstd, _) => (384 << 10, Some(1 << ZSTD_WINDOW_LOG), 0),
            (Coding::Brotli, Side::Request) => (64 << 10, None, usize::MAX),
            (Coding::Brotli, Side::Response) => (64 << 10, None, USUAL_RATIO),
        };
        Self { charge: account.empty_charge(), fixed, size, ahead, filled: 0 }
    }

    /// Call it before the decoder sees `input`.
    pub(super) fn note_input(&mut self, input: &[u8]) -> Result<(), Failure> {
        self.size = self.size.or(input.first().map(|first| 1 << brotli_window_log(*first)));
        self.fill(input.len().saturating_mul(self.ahead))
    }

    pub(super) fn fill(&mut self, bytes: usize) -> Result<(), Failure> {
        self.filled = self.filled.saturating_add(bytes).min(self.size.unwrap_or(0));
        self.charge.resize(self.fixed + self.filled)
    }
}

/// WBITS, from a stream's first byte (RFC 7932 §9.1).
fn brotli_window_log(first: u8) -> u8 {
    match (first & 1, first >> 1 & 7, first >> 4 & 7) {
        (0, ..) => 16,
        (_, 0, 0) => 17,
        (_, 0, low) => 8 + low,
        (_, high, _) => 17 + high,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brotlis_window_is_read_from_its_first_byte() {
        let firsts = [0b10, 0b1, 0b11, 0b1011, 0b1111, 0b010_0001, 0b111_0001];
        assert_eq!(firsts.map(brotli_window_log), [16, 17, 18, 22, 24, 10, 15]);
    }
}
