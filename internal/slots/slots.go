// Package slots has the array in which the page table, replacement and the policies
// each keep their part of what is known of a page, under the page's slot number. It
// also has the linked list by which they, and the prefetch buffer, order their pages.
package slots

// ChunkLen is the step by which an Array grows. It is a power of two, so that
// finding a slot takes a shift and a mask.
const ChunkLen = 1 << 10

// Array grows by chunks, so that growth copies nothing and pointers to elements stay
// valid. The zero value is empty.
type Array[T any] struct {
	chunks []*[ChunkLen]T
}

// At returns the element of a slot below Len.
func (a *Array[T]) At(slot int32) *T { return &a.chunks[uint32(slot)/ChunkLen][uint32(slot)%ChunkLen] }

// Len is the number of slots.
func (a *Array[T]) Len() int32 { return int32(len(a.chunks) * ChunkLen) }

// Cover adds zero elements until the array has the slot.
func (a *Array[T]) Cover(slot int32) {
	for slot >= a.Len() {
		a.Append(new([ChunkLen]T))
	}
}

// Append adds a chunk that the caller provides, such as one in shared memory.
func (a *Array[T]) Append(chunk *[ChunkLen]T) { a.chunks = append(a.chunks, chunk) }
