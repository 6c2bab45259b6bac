package cache

import (
	"slices"
	"time"
	"unsafe"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// A load gives bytes to the pages that one request, or one window of read-ahead, has
// marked as Loading. Each page comes from the first of these that has it: the
// compressed tier, the disk cache, the store. Whoever else wants such a page waits
// for File.changed.
//
// A load is part of a Request, so that its memory is reused. One goroutine owns it.
type load struct {
	file       *File  // nil unless the load is running
	beforeWait func() // the request's, likewise

	missing    []int32 // slots to read, in page order
	compressed []int32 // slots to decompress
	vector     [][]byte
	scratch    []byte // gaps of a vectored read, and compressed bytes
	disk       diskRequest
}

// runLocked loads the pages that a request has listed. If the request has already
// failed with err, the missing ones fail with it.
// It may drop the mutex meanwhile.
func (l *load) runLocked(f *File, beforeWait func(), err error) error {
	l.file, l.beforeWait = f, beforeWait
	if len(l.compressed) > 0 {
		l.decompressPagesLocked()
	}
	if len(l.missing) > 0 {
		if ahead := &f.pool.readAhead; err == nil {
			ahead.demand++
			err = l.loadPagesLocked(l.missing)
			ahead.demand--
			ahead.turn.Broadcast()
		}
		l.finishLoadLocked(l.missing, err)
		l.missing = l.missing[:0]
	}
	l.file, l.beforeWait = nil, nil
	return err
}

// runAheadLocked loads pages that no request has asked for yet.
// It may drop the mutex meanwhile.
func (l *load) runAheadLocked(f *File, slots []int32, use disk.Use) error {
	ahead := &f.pool.readAhead
	l.file, l.disk.Use = f, use
	ahead.running++
	err := l.loadPagesLocked(slots)
	ahead.running--
	ahead.turn.Broadcast()
	l.finishLoadLocked(slots, err)
	l.file = nil
	return err
}

// pending reports whether any page is listed.
func (l *load) pending() bool { return len(l.missing) > 0 || len(l.compressed) > 0 }

func (l *load) willWait() {
	if l.beforeWait != nil {
		l.beforeWait()
	}
}

// decompressPagesLocked counts a page whose copy is damaged as missing.
// It may drop the mutex meanwhile.
func (l *load) decompressPagesLocked() {
	f, p := l.file, l.file.pool
	for _, slot := range l.compressed {
		if p.tier.decompressLocked(f, slot, l.alignedScratch(p.config.PageSize)) != nil {
			l.addMissingLocked(slot)
		} else {
			p.table.At(slot).Flags &^= pagetable.Loading
		}
	}
	l.compressed = l.compressed[:0]
	f.changed.Broadcast()
}

// readPagesLocked fills loading pages, given in order, with one vectored read.
// Resident pages between them are read into scratch memory: on a volume that
// counts requests, that is cheaper than a second one.
// It may drop the mutex meanwhile.
func (l *load) readPagesLocked(slots []int32) error {
	f, p := l.file, l.file.pool
	size := p.config.PageSize
	first, last := p.table.At(slots[0]).Page, p.table.At(slots[len(slots)-1]).Page
	gaps := l.alignedScratch((int(last-first) + 1 - len(slots)) * size)
	l.vector = l.vector[:0]
	next := first
	for _, slot := range slots {
		e := p.table.At(slot)
		if gap := int(e.Page-next) * size; gap > 0 {
			l.vector, gaps = append(l.vector, gaps[:gap]), gaps[gap:]
		}
		l.vector, next = append(l.vector, p.arena.Bytes(e.Frame)), e.Page+1
	}

	// What lies past the store's end has never been written, and is zero.
	off := p.offsetOf(first)
	want := int(min(max(f.stored-off, 0), (last-first+1)*int64(size)))
	if want > 0 {
		l.willWait()
		if err := l.readStoreLocked(l.vector, off, want); err != nil {
			f.countLocked(func(c *report.Counters) { c.ReadErrors++ })
			return err
		}
	}
	if !p.config.Simulated {
		for _, buf := range l.vector {
			clear(buf[min(want, len(buf)):])
			want -= min(want, len(buf))
		}
	}
	return nil
}

// readStoreLocked reads and counts want bytes at off. It drops the mutex meanwhile.
func (l *load) readStoreLocked(bufs [][]byte, off int64, want int) error {
	f, p := l.file, l.file.pool
	var calls int
	var took time.Duration
	err := p.unlocked(func() (err error) {
		if p.config.Simulated {
			calls, err = transfer(f.store.ReadAt, bufs, off, want)
			return err
		}
		began := time.Now()
		calls, err = transfer(f.store.ReadAt, bufs, off, want)
		took = time.Since(began)
		return err
	})
	if err != nil {
		want, took = 0, 0
	}
	f.countStoreReadLocked(calls, int64(want), len(bufs), took)
	return err
}

// countStoreReadLocked notes a read of the store. One that has failed has no bytes.
func (f *File) countStoreReadLocked(calls int, bytes int64, pages int, took time.Duration) {
	p := f.pool
	f.countLocked(func(c *report.Counters) { c.BackingReads += int64(calls) })
	if bytes > 0 {
		f.countLocked(func(c *report.Counters) { c.BackingReadBytes += bytes })
		p.tier.sizer.ObserveRead(took, pages)
		p.replace.ObserveRead(took, pages)
	}
}

// finishLoadLocked publishes fixed, loading pages, or fails them after an error.
func (l *load) finishLoadLocked(slots []int32, err error) {
	f := l.file
	t := &f.pool.table
	for _, slot := range slots {
		t.At(slot).Flags &^= pagetable.Loading
		if err != nil {
			f.hideLocked(slot)
			t.At(slot).Flags |= pagetable.LoadFailed
		}
	}
	if err == nil {
		f.learnLevelsLocked(t.At(slots[0]).Page, t.At(slots[len(slots)-1]).Page+1)
	}
	f.changed.Broadcast()
}

// addMissingLocked puts a slot among the missing ones, which stay in page order.
func (l *load) addMissingLocked(slot int32) {
	t := &l.file.pool.table
	at := 0
	for at < len(l.missing) && t.At(l.missing[at]).Page < t.At(slot).Page {
		at++
	}
	l.missing = slices.Insert(l.missing, at, slot)
}

// alignedScratch returns n bytes that direct I/O accepts.
func (l *load) alignedScratch(n int) []byte {
	if len(l.scratch) < n {
		raw := make([]byte, n+blockSize)
		l.scratch = raw[-uintptr(unsafe.Pointer(&raw[0]))%blockSize:][:n]
	}
	return l.scratch[:n]
}
