package cache

import (
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
)

// fill gives bytes to the pages that a request has marked as loading. If the
// request has already failed, it abandons them instead.
func (f *File) fill(r *Request, err error) error {
	if len(r.packed) > 0 {
		f.restore(r)
	}
	if len(r.missing) == 0 {
		return err
	}
	ahead := &f.pool.readAhead
	if err == nil {
		ahead.demand++
		err = f.loadPages(r, r.missing)
		ahead.demand--
		ahead.turn.Broadcast()
	}
	f.finishLoad(r.missing, err)
	r.missing = r.missing[:0]
	return err
}

// readPages fills loading pages, given in order, with one vectored read.
// Resident pages between them are read into scratch memory: on a volume that
// counts requests, that is cheaper than a second one.
func (f *File) readPages(r *Request, slots []int32) error {
	p := f.pool
	size := p.config.PageSize
	first, last := p.table.At(slots[0]).Page, p.table.At(slots[len(slots)-1]).Page
	gaps := r.alignedScratch((int(last-first) + 1 - len(slots)) * size)
	r.vector = r.vector[:0]
	next := first
	for _, slot := range slots {
		e := p.table.At(slot)
		if gap := int(e.Page-next) * size; gap > 0 {
			r.vector, gaps = append(r.vector, gaps[:gap]), gaps[gap:]
		}
		r.vector, next = append(r.vector, p.arena.Bytes(e.Frame)), e.Page+1
	}

	// What lies past the store's end has never been written, and is zero.
	off := p.offsetOf(first)
	want := int(min(max(f.stored-off, 0), (last-first+1)*int64(size)))
	if want > 0 {
		r.willWait()
		if err := f.readStore(r.vector, off, want); err != nil {
			f.counters.ReadErrors++
			p.counters.ReadErrors++
			return err
		}
	}
	if !p.config.Simulated {
		for _, buf := range r.vector {
			clear(buf[min(want, len(buf)):])
			want -= min(want, len(buf))
		}
	}
	return nil
}

func (f *File) readStore(bufs [][]byte, off int64, want int) error {
	p := f.pool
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
	f.countStoreRead(calls, int64(want), len(bufs), took)
	return err
}

// countStoreRead notes a read of the store. One that has failed has no bytes.
func (f *File) countStoreRead(calls int, bytes int64, pages int, took time.Duration) {
	p := f.pool
	f.counters.BackingReads += int64(calls)
	p.counters.BackingReads += int64(calls)
	if bytes > 0 {
		f.counters.BackingReadBytes += bytes
		p.counters.BackingReadBytes += bytes
		p.packer.sizer.ObserveRead(took, pages)
		p.replace.ObserveRead(took, pages)
	}
}

// finishLoad publishes pinned, loading pages, or abandons them after an error.
func (f *File) finishLoad(slots []int32, err error) {
	t := &f.pool.table
	for _, slot := range slots {
		t.At(slot).Flags &^= pagetable.Loading
		if err != nil {
			f.hide(slot)
			t.At(slot).Flags |= pagetable.Abandoned
		}
	}
	if err == nil {
		f.learnLevels(t.At(slots[0]).Page, t.At(slots[len(slots)-1]).Page+1)
	}
	f.changed.Broadcast()
}

// addMissing puts a slot among r.missing, which stays in page order.
func (f *File) addMissing(r *Request, slot int32) {
	t := &f.pool.table
	at := 0
	for at < len(r.missing) && t.At(r.missing[at]).Page < t.At(slot).Page {
		at++
	}
	r.missing = slices.Insert(r.missing, at, slot)
}
