// Package kernelcache follows the pages that the kernel keeps of a file on the mount. It
// reads them for mappings, which need them, but also for posix_fadvise, readahead and
// sendfile, after which no read will ever use them. The requests look the same.
package kernelcache

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

const (
	// reviewDelay is how long unused pages stay. A review reads the memory map of each
	// reader, which takes up to a millisecond.
	reviewDelay = 100 * time.Millisecond
	// mappingAge is how long a look at the memory maps is trusted.
	mappingAge = time.Second
	// maxSpans is about what a review drops in 10 ms.
	maxSpans = 4096
	// maxThreads bounds the memory maps that one look reads.
	maxThreads = 8
)

// Config ties a File to its mount.
type Config struct {
	Conn  *loop.Conn
	Node  uint64
	Inode backing.Inode // as the mount's users see it
	// After runs work later, unless the mount has ended by then.
	After func(time.Duration, func()) *time.Timer
	// Changed is told the new value of HasPages, under File.mu.
	Changed func(hasPages bool)
}

// File is what is known of the kernel's pages of one file.
type File struct {
	Config
	hasPages atomic.Bool
	buffered atomic.Bool // written under mu

	ownOpens, ownReleases, storing atomic.Int64 // see awaitStores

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

// HasPages reports whether the kernel may have pages of the file.
func (k *File) HasPages() bool { return k.hasPages.Load() }

// Buffered reports whether the file's handles read and write through the kernel's
// cache. The kernel then has pages all the time, and keeps them in step itself.
func (k *File) Buffered() bool { return k.buffered.Load() }

// publishLocked is the only place that changes k.hasPages. It reports a change.
func (k *File) publishLocked() bool {
	has := k.reading > 0 || len(k.spans) > 0 || k.anywhere || k.Buffered()
	if k.hasPages.Load() == has {
		return false
	}
	k.Changed(has)
	k.hasPages.Store(has)
	return true
}

func withThread(threads []uint32, thread uint32) []uint32 {
	if slices.Contains(threads, thread) {
		return threads
	}
	return slices.Insert(threads[:min(len(threads), maxThreads-1)], 0, thread)
}

// BeginRead comes before the kernel gets pages, and EndRead follows.
func (k *File) BeginRead(thread uint32) {
	k.mu.Lock()
	k.reading++
	k.readers = withThread(k.readers, thread)
	first := k.publishLocked() || k.Buffered() && k.mapping == unmapped && !k.lookedAt.IsZero()
	if first {
		k.lookedAt = time.Time{}
	}
	k.mu.Unlock()
	if first { // stores may now outdate them at any moment
		k.Conn.InvalidateAttributes(k.Node)
	}
}

func (k *File) EndRead(span hint.Span) {
	crash.End(recover())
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
	k.reviewLaterLocked()
}

// Reset is for a file's first handle, on which the kernel drops its pages.
func (k *File) Reset(buffered bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.buffered.Store(buffered)
	k.spans, k.anywhere, k.readers, k.suspects, k.mapping = nil, false, nil, nil, unmapped
	k.publishLocked()
}

// Resume takes over a file that is open. The kernel's pages may be anywhere, and the
// threads that opened it are the likeliest to map it.
func (k *File) Resume(hasPages, buffered bool, openers []uint32) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.buffered.Store(buffered)
	for _, thread := range openers {
		k.suspects = withThread(k.suspects, thread)
	}
	if k.anywhere = hasPages; k.publishLocked() {
		k.readers = slices.Clone(k.suspects)
		k.reviewLaterLocked()
	}
}

// NoteWriter names a thread that could map the file without reading a page.
func (k *File) NoteWriter(thread uint32) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.suspects, k.lookedAt = withThread(k.suspects, thread), time.Time{}
}

// LastHandleClosed has the pages dropped now, and not only at the next open.
func (k *File) LastHandleClosed() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.readers, k.suspects, k.mapping = nil, nil, unmapped
	if k.buffered.Swap(false) {
		k.anywhere = true
	}
	if k.hasPages.Load() {
		k.reviewLaterLocked()
	}
}

func (k *File) reviewLaterLocked() {
	if k.scheduled {
		return
	}
	k.scheduled = true
	delay := reviewDelay
	if k.mapping != unmapped {
		delay = mappingAge
	}
	k.After(delay, k.review)
}

// review drops the kernel's pages of a file that nobody maps. A mapping that it
// overlooks has its dirty pages written, and faults them in again.
func (k *File) review() {
	k.mu.Lock()
	threads := k.readers
	if k.readers = nil; k.mapping != unmapped || slices.ContainsFunc(threads, hasEnded) {
		threads = append(threads, k.suspects...)
	}
	k.mu.Unlock()
	found := k.findMapper(threads).mapping
	if found == unmapped && !k.Buffered() {
		k.dropPages(false)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if found != unmapped && len(k.spans) > 0 {
		k.spans, k.anywhere = nil, true
	}
	// The last handle may have been closed meanwhile.
	if k.scheduled = false; len(k.readers) > 0 || k.mapping == unmapped && k.hasPages.Load() && !k.Buffered() {
		k.reviewLaterLocked()
	}
}

// dropPages has the kernel write its dirty pages of the file, waits for that,
// and has it drop them. Unless told to take all, it passes over the pages whose reads
// are still to be answered, which the kernel would wait for.
func (k *File) dropPages(all bool) {
	k.mu.Lock()
	spans := k.spans
	if all || k.anywhere {
		spans = []hint.Span{{End: math.MaxInt64}}
	}
	k.spans, k.anywhere = nil, false
	k.reading++ // the pages are there until the kernel says otherwise
	k.mu.Unlock()
	for _, span := range spans {
		k.Conn.InvalidatePages(k.Node, span.Start, span.End-span.Start)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.reading--
	k.publishLocked()
}
