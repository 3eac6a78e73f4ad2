package gatewright

import "unsafe"

const leastBlockBytes = 64 << 10

// sbrk is how the runtime itself grows the memory, so it knows that this part is taken.
//
//go:linkname sbrk runtime.sbrk
func sbrk(size uintptr) unsafe.Pointer

// take gives up a block that is too small for one that is at least twice as large. So the memory
// that is lost stays below that in use.
func (b *block) take(size, align uintptr) uintptr {
	at := (b.next + align - 1) &^ (align - 1)
	if b.start == 0 || at+size > b.end {
		length := max(size+align, 2*(b.end-b.start), leastBlockBytes)
		b.start = uintptr(sbrk(length))
		at, b.end = (b.start+align-1)&^(align-1), b.start+length
	}
	b.next = at + size
	return at
}

//go:wasmexport cabi_realloc
func reallocate(old, oldSize, align, size uint32) uint32 {
	at := uint32(arena.take(uintptr(size), uintptr(align)))
	copy(view(at, size), view(old, oldSize))
	return at
}
