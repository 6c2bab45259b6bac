package activity

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// maxReaders bounds the table. Further threads count as thread 0 of their user.
const maxReaders = 4096

type readerKey struct{ thread, uid uint32 }

// Readers counts the reads that come through FUSE, by thread. It does so only while
// someone asks, so that reads otherwise pay nothing. The zero value is ready.
type Readers struct {
	counting atomic.Bool

	mu     sync.Mutex
	until  time.Time
	counts map[readerKey]control.Reader
}

// Note counts a read. byKernel marks one that fills the kernel's own cache.
func (r *Readers) Note(thread, uid uint32, byKernel bool) {
	if !r.counting.Load() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Now().After(r.until) {
		r.counting.Store(false)
		r.counts = nil
		return
	}
	key := readerKey{thread, uid}
	if _, known := r.counts[key]; !known && len(r.counts) >= maxReaders {
		key.thread = 0
	}
	reader := r.counts[key]
	reader.Thread, reader.UID = key.thread, uid
	if reader.Reads++; byKernel {
		reader.KernelReads++
	}
	r.counts[key] = reader
}

// Watch returns the counts so far, and goes on counting for long enough to be asked again.
func (r *Readers) Watch() []control.Reader {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if now.After(r.until) {
		r.counts = map[readerKey]control.Reader{}
	}
	readers := slices.Collect(maps.Values(r.counts))
	if len(readers) >= maxReaders { // most of them have ended
		clear(r.counts)
	}
	r.until = now.Add(control.MaxWatch + step)
	r.counting.Store(true)
	return readers
}
