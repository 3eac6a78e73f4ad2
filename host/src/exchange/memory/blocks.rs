//! A growing buffer for a body whose end has not arrived.
//!
//! One allocation that doubles would be half empty at times, and the allocator keeps the ones that
//! it outgrows for a while. With many bodies at once that nearly doubles their memory. So a long body
//! is kept in blocks of one size, which are joined at its end.

const BLOCK_BYTES: usize = 32 << 10;

#[derive(Default)]
pub(in crate::exchange) struct Blocks {
    full: Vec<Vec<u8>>,
    /// Doubles up to the size of a block while it is the only one.
    last: Vec<u8>,
}

impl Blocks {
    pub(in crate::exchange) fn len(&self) -> usize {
        self.full.len() * BLOCK_BYTES + self.last.len()
    }

    /// The memory that it takes once it has `more` bytes.
    pub(in crate::exchange) fn capacity_with(&self, more: usize) -> usize {
        capacity_for(self.len() + more)
    }

    pub(in crate::exchange) fn extend(&mut self, mut data: &[u8]) {
        while !data.is_empty() {
            if self.last.len() == BLOCK_BYTES {
                self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(BLOCK_BYTES)));
            }
            let (part, rest) = data.split_at(data.len().min(BLOCK_BYTES - self.last.len()));
            self.last.reserve_exact(capacity_for(self.last.len() + part.len()) - self.last.len());
            self.last.extend_from_slice(part);
            data = rest;
        }
    }

    /// All the bytes, with no spare capacity.
    pub(in crate::exchange) fn join(&self) -> Vec<u8> {
        let mut all = Vec::with_capacity(self.len());
        self.full.iter().chain([&self.last]).for_each(|block| all.extend_from_slice(block));
        all
    }
}

fn capacity_for(length: usize) -> usize {
    match length {
        0 => 0,
        1..BLOCK_BYTES => length.next_power_of_two(),
        _ => length.next_multiple_of(BLOCK_BYTES),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_keeps_the_bytes_in_the_memory_that_it_announces(
            lengths in prop::collection::vec(prop_oneof![0..9_usize, 0..3 * BLOCK_BYTES], 0..8),
        ) {
            let (mut blocks, mut all) = (Blocks::default(), Vec::new());
            for (number, length) in lengths.into_iter().enumerate() {
                let (piece, announced) = (vec![number as u8; length], blocks.capacity_with(length));
                blocks.extend(&piece);
                all.extend_from_slice(&piece);
                let each = blocks.full.iter().chain([&blocks.last]).map(Vec::capacity);
                prop_assert_eq!(each.sum::<usize>(), announced);
            }
            prop_assert!(blocks.join() == all);
        }
    }
}
