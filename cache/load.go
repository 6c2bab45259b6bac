package cache

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/device"
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file fills the pages that a request has marked as Loading. Each comes from the
// first of these that has it: the compressed tier, the disk cache, the store.

// load fills the pages that a request has listed. If the request has already failed with
// err, the missing ones fail with it.
func (l *loader) load(n *inode, r *Request, err error) error {
	if len(r.compressed) > 0 {
		l.decompress(n, r)
	}
	if len(r.missing) > 0 {
		if err == nil {
			err = l.fill(n, r, r.missing, &l.demand)
		}
		l.finish(n, r.missing, err)
		r.missing = r.missing[:0]
	}
	return err
}

// decompress counts a page whose copy is damaged as missing.
func (l *loader) decompress(n *inode, r *Request) {
	for _, slot := range r.compressed {
		e := l.table.At(slot)
		small, frame := l.tier.store.Get(slot, r.alignedScratch(l.pageSize)), l.frames.bytes(e)
		var took time.Duration
		var err error
		l.mu.without(func() {
			began := l.clock()
			if err, took = l.tier.codec.Unpack(frame, small), l.clock()-began; err != nil {
				l.log.Error("a compressed page is damaged, and is read from the device instead; check the machine's memory",
					"file", n.store, "error", err)
			}
		})
		if err == nil {
			l.tier.sizer.ObserveUnpack(took)
			e.Flags &^= pagetable.Loading
			continue
		}
		l.tier.dropCopy(n, slot)
		r.missing = append(r.missing, slot)
		slices.SortFunc(r.missing, func(a, b int32) int { return cmp.Compare(l.table.At(a).Page, l.table.At(b).Page) })
	}
	r.compressed = r.compressed[:0]
	n.changed.Broadcast()
}

// finish ends the loading of fixed pages, which fail after an error. It keeps the mutex.
func (l *loader) finish(n *inode, slots []int32, err error) {
	for _, slot := range slots {
		l.table.At(slot).Flags &^= pagetable.Loading
		if err != nil {
			l.hide(n, slot)
			l.table.At(slot).Flags |= pagetable.LoadFailed
		}
	}
	if err == nil {
		trees{l.buffers, n}.learn(l.table.At(slots[0]).Page, l.table.At(slots[len(slots)-1]).Page+1)
	}
	n.changed.Broadcast()
}

// fill reads pages from the disk cache where it has them, and else from the store. It
// counts itself in inFlight meanwhile.
func (l *loader) fill(n *inode, r *Request, slots []int32, inFlight *int) error {
	*inFlight++
	defer func() {
		*inFlight--
		l.turn.Broadcast()
	}()
	if n.disk == nil || n.hints.Mode != hint.On {
		return l.readPages(n, r, slots)
	}
	d := &r.disk
	d.Pages = d.Pages[:0]
	for _, slot := range slots {
		e := l.table.At(slot)
		d.Pages = append(d.Pages, disk.Page{Number: e.Page, Priority: n.hints.forPage(l.spanOf(e.Page), 0).Priority, Bytes: l.frames.bytes(e)})
	}
	r.willWait()
	var took time.Duration
	l.mu.without(func() { took = n.disk.Read(d) })

	r.absent = r.absent[:0]
	for i := range d.Pages {
		if !d.Pages[i].Found() {
			r.absent = append(r.absent, slots[i])
		}
	}
	if len(r.absent) == 0 {
		l.observeRead(took, l.offsetOf(int64(len(slots))))
		return nil
	}
	d.Pages = slices.DeleteFunc(d.Pages, func(page disk.Page) bool { return page.Found() || page.Number >= l.pagesIn(n.stored) })
	if len(d.Pages) == 0 || n.hints.Mode != hint.On {
		return l.readPages(n, r, r.absent)
	}
	return l.fetch(n, r, len(d.Pages) == len(r.absent))
}

// diskUse tells the disk cache what replacement has made of a request.
func diskUse(r *Request) disk.Use {
	switch {
	case r.unmanaged:
		return disk.NoReuse
	case r.access.Loops():
		return disk.Loop
	case r.access.Scans():
		return disk.Scan
	}
	return disk.Random
}

// fetch reads from the store the pages that the disk cache lacks, and gives it them. If
// it asks for their neighbours too, those come with the same read.
func (l *loader) fetch(n *inode, r *Request, mayWiden bool) (err error) {
	x := &r.fetch
	n.disk.Begin(x, &r.disk, l.pagesIn(n.stored), mayWiden)
	began, wide := l.clock(), x.Wide
	if wide {
		r.vector = r.vector[:0]
		for page, wanted := x.First, r.disk.Pages; page < x.End; page++ {
			buf := x.Page(page)
			if len(wanted) > 0 && wanted[0].Number == page {
				buf, wanted = wanted[0].Bytes, wanted[1:]
			} else if buf == nil { // a disk cache without bytes
				buf = r.alignedScratch(l.pageSize)
			}
			r.vector = append(r.vector, buf)
		}
		err = l.readStore(n, r, x.First, x.End)
	} else {
		err = l.readPages(n, r, r.absent)
	}
	if err == nil {
		l.mu.without(func() { x.Finish(&r.disk, l.clock()-began) })
		return nil
	}
	x.Cancel()
	if wide { // a neighbour's bad sector must not fail the request
		return l.fetch(n, r, false)
	}
	return err
}

// readPages fills pages with one vectored read. Resident pages between them are read into
// scratch memory: on a volume that counts requests, that is cheaper than a second one.
func (l *loader) readPages(n *inode, r *Request, slots []int32) error {
	first, end := l.table.At(slots[0]).Page, l.table.At(slots[len(slots)-1]).Page+1
	gaps := r.alignedScratch((int(end-first) - len(slots)) * l.pageSize)
	r.vector = r.vector[:0]
	next := first
	for _, slot := range slots {
		e := l.table.At(slot)
		if gap := int(e.Page-next) * l.pageSize; gap > 0 {
			r.vector, gaps = append(r.vector, gaps[:gap]), gaps[gap:]
		}
		r.vector, next = append(r.vector, l.frames.bytes(e)), e.Page+1
	}
	return l.readStore(n, r, first, end)
}

// readStore reads the pages [first, end) into r.vector. What lies past the store's end
// has never been written, and is zero.
func (l *loader) readStore(n *inode, r *Request, first, end int64) (err error) {
	off := l.offsetOf(first)
	want := int(max(0, min(n.stored, l.offsetOf(end))-off))
	if want > 0 {
		r.willWait()
	}
	var calls int
	var took time.Duration
	l.mu.without(func() {
		if began := l.clock(); want > 0 {
			calls, err = transfer(n.store.ReadAt, r.vector, off, want)
			took = l.clock() - began
		}
		left := want
		for _, buf := range r.vector {
			clear(buf[min(left, len(buf)):])
			left -= min(left, len(buf))
			r.preloaded += buf[0]
		}
	})
	if err != nil {
		want = 0
		if !r.fetch.Wide { // that is tried again without the neighbours
			n.count(func(c *report.Counters) { c.ReadErrors++ })
		}
	}
	l.countStoreRead(n, calls, int64(want), took)
	return err
}

// countStoreRead notes a read of the store. One that has failed has no bytes.
func (l *loader) countStoreRead(n *inode, calls int, bytes int64, took time.Duration) {
	n.count(func(c *report.Counters) {
		c.BackingReads += int64(calls)
		c.BackingReadBytes += bytes
	})
	l.observeRead(took, bytes)
}

// observeRead notes what a miss costs now, which decides on compression and read-ahead.
func (l *loader) observeRead(took time.Duration, bytes int64) {
	if took == 0 || bytes == 0 {
		return
	}
	l.device.Observe(took, bytes)
	if now := l.clock(); now-l.lookedAt >= device.LookInterval {
		l.lookedAt = now
		l.lookDue.call()
	}
}

// lookAtProcessors is background work, since a large machine takes long to tell its load.
func (l *loader) lookAtProcessors() (again time.Duration) {
	var load device.Load
	l.mu.without(func() { load = l.processors.Look() })
	l.device.Load = load
	return 0
}
