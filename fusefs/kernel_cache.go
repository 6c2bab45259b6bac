package fusefs

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file follows the pages that the kernel keeps of a file on the mount. It reads
// them for mappings, which need them, but also for posix_fadvise, readahead and
// sendfile, after which no read will ever use them. The requests look the same.

const (
	// reviewDelay is how long unused pages stay. A review reads the memory map of each
	// reader, which takes up to a millisecond.
	reviewDelay = 100 * time.Millisecond
	// maxSpans is about what a review drops in 10 ms.
	maxSpans = 4096
	// maxThreads bounds the memory maps that one look reads.
	maxThreads = 8
)

// kernelCache is what is known of the kernel's pages of one file.
type kernelCache struct {
	ownHandles atomic.Int32 // that the daemon has on the mount

	mu        sync.Mutex
	reading   int         // the kernel's reads that are being answered
	spans     []hint.Span // what it was given
	anywhere  bool        // it may have other pages too
	scheduled bool        // a review is due or running

	readers  []uint32 // the threads that it has read for since the last review
	suspects []uint32 // those that were found to map the file, or opened it for writing
	mapping  mapping
	lookedAt time.Time // when mapping was found
}

// publishLocked is the only place that changes f.inKernelCache. It reports a change.
func (f *file) publishLocked() bool {
	k := &f.kernel
	has := k.reading > 0 || len(k.spans) > 0 || k.anywhere
	if f.inKernelCache.Load() == has {
		return false
	}
	f.cached.SetOutdated(has)
	f.inKernelCache.Store(has)
	return true
}

func withThread(threads []uint32, thread uint32) []uint32 {
	if slices.Contains(threads, thread) {
		return threads
	}
	return slices.Insert(threads[:min(len(threads), maxThreads-1)], 0, thread)
}

// beginKernelRead comes before the kernel gets pages, and endKernelRead follows.
func (fs *fileSystem) beginKernelRead(f *file, thread uint32) {
	k := &f.kernel
	k.mu.Lock()
	k.reading++
	k.readers = withThread(k.readers, thread)
	first := f.publishLocked()
	if first {
		k.lookedAt = time.Time{}
	}
	k.mu.Unlock()
	if first { // stores may now outdate them at any moment
		fs.conn.InvalidateAttributes(f.node.id)
	}
}

func (fs *fileSystem) endKernelRead(f *file, span hint.Span) {
	crash.End(recover())
	k := &f.kernel
	k.mu.Lock()
	defer k.mu.Unlock()
	k.reading--
	switch last := len(k.spans) - 1; {
	case last >= 0 && k.spans[last].End == span.Start:
		k.spans[last].End = span.End
	case len(k.spans) < maxSpans:
		k.spans = append(k.spans, span)
	default:
		k.anywhere = true
	}
	fs.reviewLaterLocked(f)
}

// resetKernelCache is for a file's first handle, on which the kernel drops its pages.
func (f *file) resetKernelCache() {
	k := &f.kernel
	k.mu.Lock()
	defer k.mu.Unlock()
	k.spans, k.anywhere, k.readers, k.suspects, k.mapping = nil, false, nil, nil, unmapped
	f.publishLocked()
}

// noteWriter names a thread that could map the file without reading a page.
func (k *kernelCache) noteWriter(thread uint32) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.suspects, k.lookedAt = withThread(k.suspects, thread), time.Time{}
}

// lastHandleClosed has the pages dropped now, and not only at the next open.
func (fs *fileSystem) lastHandleClosed(f *file) {
	k := &f.kernel
	k.mu.Lock()
	defer k.mu.Unlock()
	k.readers, k.suspects, k.mapping = nil, nil, unmapped
	if f.inKernelCache.Load() {
		fs.reviewLaterLocked(f)
	}
}

func (fs *fileSystem) reviewLaterLocked(f *file) {
	k := &f.kernel
	if k.scheduled {
		return
	}
	k.scheduled = true
	delay := reviewDelay
	if k.mapping != unmapped {
		delay = kernelCacheTime
	}
	time.AfterFunc(delay, func() {
		defer crash.Guard()
		fs.running.RLock()
		defer fs.running.RUnlock()
		if !fs.closed {
			fs.review(f)
		}
	})
}

// review drops the kernel's pages of a file that nobody maps. A mapping that it
// overlooks has its dirty pages written, and faults them in again.
func (fs *fileSystem) review(f *file) {
	k := &f.kernel
	k.mu.Lock()
	threads := k.readers
	if k.readers = nil; k.mapping != unmapped || slices.ContainsFunc(threads, hasEnded) {
		threads = append(threads, k.suspects...)
	}
	k.mu.Unlock()
	found := fs.findMapper(f, threads).mapping
	if found == unmapped {
		fs.dropKernelPages(f, false)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if found != unmapped && len(k.spans) > 0 {
		k.spans, k.anywhere = nil, true
	}
	// The last handle may have been closed meanwhile.
	if k.scheduled = false; len(k.readers) > 0 || k.mapping == unmapped && f.inKernelCache.Load() {
		fs.reviewLaterLocked(f)
	}
}

// dropKernelPages has the kernel write its dirty pages of the file, waits for that,
// and has it drop them. Unless told to take all, it passes over the pages whose reads
// are still to be answered, which the kernel would wait for.
func (fs *fileSystem) dropKernelPages(f *file, all bool) {
	k := &f.kernel
	k.mu.Lock()
	spans := k.spans
	if all || k.anywhere {
		spans = []hint.Span{{End: math.MaxInt64}}
	}
	k.spans, k.anywhere = nil, false
	k.reading++ // the pages are there until the kernel says otherwise
	k.mu.Unlock()
	for _, span := range spans {
		fs.conn.InvalidatePages(f.node.id, span.Start, span.End-span.Start)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.reading--
	f.publishLocked()
}
