package gatewright

import (
	"errors"
	"strings"
	"time"
	"unicode/utf8"
	"unsafe"
)

// This file has the memory layouts of the component model's canonical ABI.

// results is where the gateway writes what a call returns.
var results [8]uint64

// held keeps what the gateway is about to read on the heap, where it does not move, and alive.
var held []unsafe.Pointer

// place is an address in linear memory.
type place struct{ at unsafe.Pointer }

// out readies a call. The previous call's results must have been copied by now.
func out() unsafe.Pointer {
	arena.reset()
	return unsafe.Pointer(&results)
}

// returned is where the last call's results are. What it was given is free again.
func returned() place {
	clear(held)
	held = held[:0]
	return place{unsafe.Pointer(&results)}
}

func (p place) plus(offset uint32) place { return place{unsafe.Add(p.at, offset)} }
func (p place) u8(offset uint32) uint8   { return *(*uint8)(p.plus(offset).at) }
func (p place) u16(offset uint32) uint16 { return *(*uint16)(p.plus(offset).at) }
func (p place) u32(offset uint32) uint32 { return *(*uint32)(p.plus(offset).at) }
func (p place) u64(offset uint32) uint64 { return *(*uint64)(p.plus(offset).at) }
func (p place) isSet(offset uint32) bool { return p.u8(offset) != 0 }

func view(address, length uint32) []byte {
	if length == 0 {
		return []byte{}
	}
	return unsafe.Slice((*byte)(unsafe.Add(nil, address)), length)
}

func (p place) text(offset uint32) string {
	return string(view(p.u32(offset), p.u32(offset+4)))
}

func (p place) bytes(offset uint32) []byte {
	return append([]byte{}, view(p.u32(offset), p.u32(offset+4))...)
}

func (p place) optionalText(offset uint32) (string, bool) {
	if !p.isSet(offset) {
		return "", false
	}
	return p.text(offset + 4), true
}

func listAt[T any](p place, offset, itemSize uint32, read func(item place) T) []T {
	first, items := place{unsafe.Add(nil, p.u32(offset))}, make([]T, p.u32(offset+4))
	for index := range items {
		items[index] = read(first.plus(uint32(index) * itemSize))
	}
	return items
}

func (p place) texts(offset uint32) []string {
	return listAt(p, offset, 8, func(item place) string { return item.text(0) })
}

func (p place) fields(offset uint32) Fields {
	return listAt(p, offset, 16, func(item place) Field { return Field{item.text(0), item.text(8)} })
}

func (p place) error(offset uint32) error {
	return &Error{Kind(p.u8(offset)), p.text(offset + 4)}
}

// failure is the error of a result whose cases both begin at this offset.
func (p place) failure(offset uint32) error {
	if !p.isSet(0) {
		return nil
	}
	return p.error(offset)
}

// done is for a result with no value.
func done() error { return returned().failure(4) }

// outcome is for a result whose value is aligned to at most four bytes.
func outcome[T any](p place, read func(place, uint32) T) (value T, err error) {
	if err = p.failure(4); err == nil {
		value = read(p, 4)
	}
	return value, err
}

func (p place) reply(offset uint32) *Reply {
	return &Reply{int(p.u16(offset)), p.fields(offset + 4), p.bytes(offset + 12)}
}

// optionalBytes gives nil for none.
func (p place) optionalBytes(offset uint32) []byte {
	if !p.isSet(offset) {
		return nil
	}
	return p.bytes(offset + 4)
}

// valid makes a text fit to pass as a string. The gateway ends an instance that passes anything but
// UTF-8, and a client can put any bytes into a header.
func valid(text string) string {
	if utf8.ValidString(text) {
		return text
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}

// raw passes bytes as a list<u8>, which has the layout of a string.
func raw(bytes []byte) string { return unsafe.String(unsafe.SliceData(bytes), len(bytes)) }

func bit(isSet bool) uint32 {
	if isSet {
		return 1
	}
	return 0
}

// milliseconds rounds up, so that a short time is not taken for none.
func milliseconds(duration time.Duration) uint64 {
	return uint64((max(duration, 0) + time.Millisecond - 1) / time.Millisecond)
}

// words is a record or a list that is being laid out.
type words []uint32

func hold(pointer unsafe.Pointer) uint32 {
	held = append(held, pointer)
	return uint32(uintptr(pointer))
}

// bytes adds a list<u8>, or a text that is known to be valid.
func (w words) bytes(text string) words {
	return append(w, hold(unsafe.Pointer(unsafe.StringData(text))), uint32(len(text)))
}

func (w words) text(text string) words { return w.bytes(valid(text)) }

// address gives a copy that is aligned to eight bytes.
func (w words) address() uint32 {
	aligned := make([]uint64, len(w)/2+1)
	copy(unsafe.Slice((*uint32)(unsafe.Pointer(&aligned[0])), len(w)), w)
	return hold(unsafe.Pointer(&aligned[0]))
}

// list gives the fields' address and number.
func (fields Fields) list() (uint32, uint32) {
	items := make(words, 0, 4*len(fields))
	for _, field := range fields {
		items = items.text(field.Name).bytes(field.Value)
	}
	return items.address(), uint32(len(fields))
}

func (w words) fields(fields Fields) words {
	address, count := fields.list()
	return append(w, address, count)
}

func (w words) error(err error) words {
	kind := ErrOther
	errors.As(err, &kind)
	return append(w, uint32(min(kind, ErrOther))).text(err.Error())
}
