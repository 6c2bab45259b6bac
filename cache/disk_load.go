package cache

import (
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file loads pages by way of the disk cache.

// diskRequest is the disk cache's part of a load.
type diskRequest struct {
	disk.Request
	fetch  disk.Fetch
	absent []int32 // slots whose pages the disk lacks
}

// diskUse tells the disk what replacement has made of a request.
func diskUse(r *Request, advice hint.Advice) disk.Use {
	switch {
	case advice == hint.NoReuse:
		return disk.NoReuse
	case r.access.Loops():
		return disk.Loop
	case r.access.Scans():
		return disk.Scan
	}
	return disk.Random
}

func (l *load) listForDiskLocked(f *File, slots []int32) {
	p := f.pool
	l.disk.Pages = l.disk.Pages[:0]
	for _, slot := range slots {
		e := p.table.At(slot)
		page := disk.Page{Number: e.Page, Priority: f.priorityOfLocked(e.Page)}
		if !p.config.Simulated {
			page.Bytes = p.arena.Bytes(e.Frame)
		}
		l.disk.Pages = append(l.disk.Pages, page)
	}
}

// loadPagesLocked fills loading pages, given in order, from the disk cache where it
// has them, and else from the store. It drops the mutex meanwhile.
func (l *load) loadPagesLocked(slots []int32) error {
	f := l.file
	p, d := f.pool, &l.disk
	if f.disk == nil || f.hints.Mode != hint.On {
		return l.readPagesLocked(slots)
	}
	l.listForDiskLocked(f, slots)
	l.willWait()
	var took time.Duration
	_ = p.unlocked(func() error { took = f.disk.Read(&d.Request); return nil })

	d.absent = d.absent[:0]
	for i := range d.Pages {
		if !d.Pages[i].Found() {
			d.absent = append(d.absent, slots[i])
		}
	}
	if len(d.absent) == 0 {
		if took > 0 { // what a miss costs now decides on compression and read-ahead
			p.tier.sizer.ObserveRead(took, len(slots))
			p.replace.ObserveRead(took, len(slots))
		}
		return nil
	}
	_, stored := p.pagesOf(0, f.stored)
	d.Pages = slices.DeleteFunc(d.Pages, func(page disk.Page) bool { return page.Found() || page.Number >= stored })
	if len(d.Pages) == 0 || f.hints.Mode != hint.On {
		return l.readPagesLocked(d.absent)
	}
	return l.fetchForDiskLocked(len(d.Pages) == len(d.absent))
}

// fetchForDiskLocked reads the absent pages from the store, and offers them to the
// disk. It drops the mutex meanwhile.
func (l *load) fetchForDiskLocked(mayWiden bool) (err error) {
	f := l.file
	p, d := f.pool, &l.disk
	_, stored := p.pagesOf(0, f.stored)
	f.disk.Begin(&d.fetch, &d.Request, stored, mayWiden)
	began := time.Now()
	wide := d.fetch.Wide
	if wide {
		err = l.readNeighbourhoodLocked()
	} else {
		err = l.readPagesLocked(d.absent)
	}
	if err == nil {
		d.fetch.Finish(&d.Request, time.Since(began))
		return nil
	}
	d.fetch.Cancel()
	if wide { // a neighbour's bad sector must not fail the request
		return l.fetchForDiskLocked(false)
	}
	return err
}

// readNeighbourhoodLocked reads a wide fetch with one request, and drops the mutex meanwhile.
func (l *load) readNeighbourhoodLocked() error {
	f := l.file
	p, x, wanted := f.pool, &l.disk.fetch, l.disk.Pages
	l.vector = l.vector[:0]
	for page := x.First; page < x.End; page++ {
		buf := x.Page(page)
		if p.config.Simulated {
			buf = l.alignedScratch(p.config.PageSize)
		} else if len(wanted) > 0 && wanted[0].Number == page {
			buf, wanted = wanted[0].Bytes, wanted[1:]
		}
		l.vector = append(l.vector, buf)
	}
	off := p.offsetOf(x.First)
	want := int(min(f.stored, p.offsetOf(x.End)) - off)
	if err := l.readStoreLocked(l.vector, off, want); err != nil {
		return err
	}
	clear(l.vector[len(l.vector)-1][want-(len(l.vector)-1)*p.config.PageSize:])
	return nil
}
