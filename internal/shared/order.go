package shared

import "sync/atomic"

// These functions take something away from clients before the daemon changes it.
//
// On arm64 an atomic store only keeps earlier accesses before it, and a later plain
// store may be seen first. So may one after an atomic addition, on processors before
// Armv8.1. But no atomic load passes an atomic store, and nothing passes an atomic
// load. So each function loads its word again. On amd64 that costs nothing.

// Raise gives a version its next value.
func Raise(version *atomic.Uint32) {
	version.Add(1)
	version.Load()
}

// Withdraw32 stores a value that clients see before any later store.
func Withdraw32(word *atomic.Uint32, value uint32) {
	word.Store(value)
	word.Load()
}

// Withdraw64 is Withdraw32 for a wider word.
func Withdraw64(word *atomic.Uint64, value uint64) {
	word.Store(value)
	word.Load()
}
