package cache

import (
	"sync"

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

	access replace.Access
	file   *File   // set from a successful Read until Release
	fixed  []int32 // slots
	budget int     // this request's part of Pool.requestFixes
	chunks [][]byte
	joined []byte // the reply of a read that is too large to fix at once
	load   load
	mapped bool // the write is one of WriteMapped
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

// Release ends a successful Read: its bytes must not be used afterwards.
func (r *Request) Release() {
	f := r.file
	if f == nil {
		return
	}
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	f.unfixAllLocked(r)
	f.leaveLocked()
	r.file = nil
}
