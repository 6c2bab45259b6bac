package cache

import (
	"sync"
	"unsafe"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
)

// Request carries one read or write at a time. Reusing one saves every
// allocation. The zero value is ready.
type Request struct {
	// Stream tells interleaved readers apart: a thread id, or 0.
	Stream uint32
	// BeforeWait, if set, is called before anything that may take as long as
	// the device. It may be called often, and must not block or call the pool.
	BeforeWait func()

	file      *File // set from a successful Read until Release
	access    replace.Access
	unmanaged bool // its pages must displace no others
	mapped    bool // it is a write of WriteMapped

	// These list slots, in page order.
	fixed      []int32
	missing    []int32 // to be read
	compressed []int32 // to be decompressed
	absent     []int32 // missing, and not in the disk cache either
	claimed    []int32 // to be copied into
	budget     int     // this request's part of loader.requestFixes

	chunks  [][]byte // the reply of a read
	joined  []byte   // its bytes, if it is too large to fix at once
	vector  [][]byte // the buffers of a copy, or of a read of the store
	scratch []byte
	disk    disk.Request
	fetch   disk.Fetch
	// preloaded sums the first bytes of loaded pages. Reading them brings their headers into
	// the processor's cache before trees.learn needs them under the mutex.
	preloaded byte
}

var requests = sync.Pool{New: func() any { return new(Request) }}

// borrowRequest serves the calls that bring no Request of their own.
func borrowRequest(stream uint32) *Request {
	r := requests.Get().(*Request)
	r.Stream = stream
	return r
}

func (r *Request) willWait() {
	if r.BeforeWait != nil {
		r.BeforeWait()
	}
}

// alignedScratch returns n bytes that direct I/O accepts.
func (r *Request) alignedScratch(n int) []byte {
	if len(r.scratch) < n {
		size := max(n, min(2*len(r.scratch), maxGapsBytes)) // few steps of growth leave little garbage
		raw := make([]byte, size+blockSize)
		r.scratch = raw[-uintptr(unsafe.Pointer(&raw[0]))%blockSize:][:size]
	}
	return r.scratch[:n]
}

// Release ends a successful Read: its bytes must not be used afterwards.
func (r *Request) Release() {
	if f := r.file; f != nil {
		f.pool.mu.Lock()
		defer f.pool.mu.Unlock()
		f.pool.loader.unfixAll(&f.inode, r)
		f.leave()
		r.file = nil
	}
}
