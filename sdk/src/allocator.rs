//! Keeps freed blocks for the next allocation of their size.
//!
//! A hook allocates much the same for every request, and the system's allocator takes over a hundred
//! instructions each way. Every block is still one of the system's, so the C library may free what
//! the bindings allocate, and the reverse.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// With `MAX_BYTES`, this keeps at most 256 KiB.
const SLOTS: usize = 128;
const MAX_BYTES: usize = 2 << 10;

type Slot = Cell<Option<(Layout, *mut u8)>>;

thread_local! {
    static FREED: [Slot; SLOTS] = const { [const { Cell::new(None) }; SLOTS] };
}

#[cfg_attr(target_arch = "wasm32", global_allocator)]
static ALLOCATOR: BlockCache = BlockCache;

struct BlockCache;

fn with_slot<T>(layout: Layout, visit: impl FnOnce(&Slot) -> T) -> T {
    // Sizes are often powers of two, which would all share the first slot.
    FREED.with(|freed| visit(&freed[(layout.size() + (layout.size() >> 7)) % SLOTS]))
}

// SAFETY: a block comes from `System`, and is handed out again only once and for an equal layout.
#[allow(unsafe_code, reason = "an allocator has no safe interface; this runs inside the sandbox")]
unsafe impl GlobalAlloc for BlockCache {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        with_slot(layout, |slot| match slot.get() {
            Some((kept, block)) if kept == layout => {
                slot.set(None);
                block
            }
            // SAFETY: the caller vouches for the layout.
            _ => unsafe { System.alloc(layout) },
        })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let mut unwanted = Some((layout, block));
        if layout.size() <= MAX_BYTES {
            unwanted = with_slot(layout, |slot| slot.replace(unwanted));
        }
        if let Some((layout, block)) = unwanted {
            // SAFETY: `System` gave it for this layout, and nothing refers to it any more.
            unsafe { System.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: `System` gave it for this layout, and can often grow it in place.
        unsafe { System.realloc(block, layout, size) }
    }
}

#[cfg(test)]
#[allow(unsafe_code, reason = "it calls the allocator")]
mod tests {
    use super::*;

    #[test]
    fn a_block_serves_again_once_and_only_for_its_own_layout() {
        let [small, aligned, same_slot] = [(24, 1), (24, 64), (24 + SLOTS - 1, 1)]
            .map(|(size, align)| Layout::from_size_align(size, align).unwrap());
        assert!(with_slot(small, |one| with_slot(same_slot, |other| std::ptr::eq(one, other))));
        unsafe {
            let block = ALLOCATOR.alloc(small);
            ALLOCATOR.dealloc(block, small);
            let given = [aligned, same_slot, small, small].map(|it| (ALLOCATOR.alloc(it), it));
            assert_eq!(given.map(|(it, _)| it == block), [false, false, true, false]);
            given.into_iter().for_each(|(block, layout)| ALLOCATOR.dealloc(block, layout));
        }
    }
}
