package gatewright

// The gateway asks for memory to pass values in while it allows no call to itself. Go's allocator
// may start the collector, which reads the clock, and that call would end the instance. So these
// values go into a block outside Go's heap, and are copied from there at once.
var arena block

type block struct{ start, next, end uintptr }

func (b *block) reset() { b.next = b.start }

// The WASI adapter has taken its memory while the runtime started, and keeps it.
var _ = func() bool {
	arena = block{}
	return true
}()
