//! mimalloc, with a worker's freed blocks kept for its next allocations of their size.
//!
//! With filters, a request makes some 50 allocations. mimalloc goes round all of a page's free blocks
//! and reads each to find the next, so it often misses the core's caches. The block that was freed
//! last is still in them. Nothing here reads or writes a block.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::null_mut;

use mimalloc::MiMalloc;

use crate::per_worker;

/// Every kept block has this alignment.
const ALIGN: usize = 16;
const MAX_BYTES: usize = 8 << 10;
const SHELVES: usize = 32;
/// With `MAX_BYTES`, this keeps at most 6.5 MiB for a worker.
const DEPTH: usize = 128;

struct Shelves {
    counts: [Cell<u8>; SHELVES],
    blocks: [[Cell<*mut u8>; DEPTH]; SHELVES],
}

thread_local! {
    static KEPT: Shelves = const {
        Shelves {
            counts: [const { Cell::new(0) }; SHELVES],
            blocks: [const { [const { Cell::new(null_mut()) }; DEPTH] }; SHELVES],
        }
    };
}

/// For the program's `main`. Not part of the API.
pub struct Allocator;

/// What mimalloc is asked for, and the shelf for all blocks of that layout. The sizes are
/// mimalloc's own, so rounding up to one wastes nothing.
#[inline(always)]
fn rounded(layout: Layout) -> (Layout, Option<usize>) {
    let last = layout.size().saturating_sub(1);
    // Also for a large block, which may shrink to a small one.
    let Ok(aligned) = layout.align_to(ALIGN) else { return (layout, None) };
    if last >= MAX_BYTES || aligned.align() > ALIGN {
        return (aligned, None);
    }
    // Steps of 16 bytes up to 128, and then four to each doubling.
    let step_bits = (last | 64).ilog2() as usize - 2;
    let steps = last >> step_bits;
    match Layout::from_size_align((steps + 1) << step_bits, ALIGN) {
        Ok(rounded) => (rounded, Some((step_bits - 4) * 4 + steps)),
        Err(_) => (aligned, None),
    }
}

// `take` and `put` must not be inlined. A guest's fiber may be resumed on another thread, and a
// function that had worked out where `KEPT` is would then reach into the first thread's.

#[inline(never)]
fn take(shelf: usize) -> Option<*mut u8> {
    KEPT.with(|kept| {
        let count = kept.counts.get(shelf)?;
        let top = count.get().checked_sub(1)?;
        let block = kept.blocks.get(shelf)?.get(usize::from(top))?.get();
        count.set(top);
        Some(block)
    })
}

/// None if the block is not kept.
#[inline(never)]
fn put(shelf: usize, block: *mut u8) -> Option<()> {
    // Other threads end, and what they kept would be lost.
    per_worker::is_worker().then_some(())?;
    KEPT.with(|kept| {
        let count = kept.counts.get(shelf)?;
        kept.blocks.get(shelf)?.get(usize::from(count.get()))?.set(block);
        count.set(count.get() + 1);
        Some(())
    })
}

// SAFETY: every block is mimalloc's, for the rounded layout, which is at least as large and as aligned
// as the one asked for. A kept block is handed out once, and only for the same rounded layout.
#[allow(unsafe_code, reason = "an allocator has no safe interface")]
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (layout, shelf) = rounded(layout);
        // SAFETY: the size is not zero.
        shelf.and_then(take).unwrap_or_else(|| unsafe { MiMalloc.alloc(layout) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (layout, shelf) = rounded(layout);
        if shelf.and_then(|shelf| put(shelf, block)).is_none() {
            // SAFETY: mimalloc gave it for this layout, and nothing refers to it any more.
            unsafe { MiMalloc.dealloc(block, layout) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is not zero.
        unsafe { MiMalloc.alloc_zeroed(rounded(layout).0) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let Ok(wanted) = Layout::from_size_align(size, layout.align()) else { return null_mut() };
        let (old, new) = (rounded(layout).0, rounded(wanted).0);
        // SAFETY: mimalloc gave it for `old`, and the new size is not zero.
        unsafe { MiMalloc.realloc(block, old, new.size()) }
    }
}

#[cfg(test)]
#[allow(unsafe_code, reason = "it calls the allocator")]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    #[test]
    fn a_shelf_has_one_layout_that_fits_all_that_are_rounded_to_it() {
        let mut shelves = BTreeMap::new();
        for (size, align) in (1..=MAX_BYTES + 1).flat_map(|it| [(it, 1), (it, 16), (it, 32)]) {
            let (layout, shelf) = rounded(Layout::from_size_align(size, align).unwrap());
            assert!(layout.size() >= size && layout.align() >= align);
            assert_eq!(shelf.is_some(), size <= MAX_BYTES && align <= ALIGN);
            if let Some(shelf) = shelf {
                assert_eq!(*shelves.entry(shelf).or_insert(layout), layout);
            }
        }
        assert!(shelves.keys().copied().eq(0..SHELVES));
        assert_eq!(shelves.values().map(Layout::size).sum::<usize>() * DEPTH, 6_782_976);
    }

    #[test]
    fn a_worker_gets_each_block_back_once_and_the_last_one_first() {
        per_worker::enter_worker(0);
        let layout = Layout::new::<[u8; 24]>();
        let take_many =
            || Vec::from_iter((0..2 * DEPTH).map(|_| unsafe { Allocator.alloc(layout) }));
        let blocks = take_many();
        blocks.iter().for_each(|&block| unsafe { Allocator.dealloc(block, layout) });

        let again = take_many();

        assert!(again[..DEPTH].iter().eq(blocks[..DEPTH].iter().rev()));
        assert_eq!(BTreeSet::from_iter(&again).len(), 2 * DEPTH);
    }

    #[test]
    fn a_block_keeps_its_bytes_and_its_alignment_at_every_size() {
        per_worker::enter_worker(0);
        for align in [1, ALIGN, 64] {
            let mut layout = Layout::from_size_align(1, align).unwrap();
            let mut block = unsafe { Allocator.alloc_zeroed(layout) };
            for size in [9, 200, MAX_BYTES, MAX_BYTES + 9, 40, 3 * MAX_BYTES + 1, 1] {
                unsafe {
                    block.write_bytes(7, layout.size());
                    block = Allocator.realloc(block, layout, size);
                    let kept = std::slice::from_raw_parts(block, size.min(layout.size()));
                    assert!(kept.iter().all(|&byte| byte == 7));
                }
                layout = Layout::from_size_align(size, align).unwrap();
                assert_eq!(block.addr() % rounded(layout).0.align(), 0);
            }
            unsafe { Allocator.dealloc(block, layout) };
        }
    }
}
