package cache

import (
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// This file loads pages by way of the disk cache. Pool.mu is held on entry to
// each function.

// diskRequest is the disk cache's part of a Request.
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

func (f *File) listForDisk(r *Request, slots []int32) {
	p := f.pool
	r.disk.Pages = r.disk.Pages[:0]
	for _, slot := range slots {
		e := p.table.At(slot)
		page := disk.Page{Number: e.Page, Priority: f.priorityOf(e.Page)}
		if !p.config.Simulated {
			page.Bytes = p.arena.Bytes(e.Frame)
		}
		r.disk.Pages = append(r.disk.Pages, page)
	}
}

// loadPages fills loading pages, given in order, from the disk cache where it
// has them, and else from the store. It drops the mutex meanwhile.
func (f *File) loadPages(r *Request, slots []int32) error {
	p, d := f.pool, &r.disk
	if f.disk == nil || f.hints.Mode != hint.On {
		return f.readPages(r, slots)
	}
	f.listForDisk(r, slots)
	r.willWait()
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
			p.packer.sizer.ObserveRead(took, len(slots))
			p.replace.ObserveRead(took, len(slots))
		}
		return nil
	}
	_, stored := p.pagesOf(0, f.stored)
	d.Pages = slices.DeleteFunc(d.Pages, func(page disk.Page) bool { return page.Found() || page.Number >= stored })
	if len(d.Pages) == 0 || f.hints.Mode != hint.On {
		return f.readPages(r, d.absent)
	}
	return f.fetchForDisk(r, len(d.Pages) == len(d.absent))
}

// fetchForDisk reads the absent pages from the store, and offers them to the
// disk. It drops the mutex meanwhile.
func (f *File) fetchForDisk(r *Request, mayWiden bool) (err error) {
	p, d := f.pool, &r.disk
	_, stored := p.pagesOf(0, f.stored)
	f.disk.Begin(&d.fetch, &d.Request, stored, mayWiden)
	began := time.Now()
	wide := d.fetch.Wide
	if wide {
		err = f.readNeighbourhood(r)
	} else {
		err = f.readPages(r, d.absent)
	}
	if err == nil {
		d.fetch.Finish(&d.Request, time.Since(began))
		return nil
	}
	d.fetch.Cancel()
	if wide { // a neighbour's bad sector must not fail the request
		return f.fetchForDisk(r, false)
	}
	return err
}

// readNeighbourhood reads a wide fetch with one request, and drops the mutex meanwhile.
func (f *File) readNeighbourhood(r *Request) error {
	p, x, wanted := f.pool, &r.disk.fetch, r.disk.Pages
	r.vector = r.vector[:0]
	for page := x.First; page < x.End; page++ {
		buf := x.Page(page)
		if p.config.Simulated {
			buf = r.alignedScratch(p.config.PageSize)
		} else if len(wanted) > 0 && wanted[0].Number == page {
			buf, wanted = wanted[0].Bytes, wanted[1:]
		}
		r.vector = append(r.vector, buf)
	}
	off := p.offsetOf(x.First)
	want := int(min(f.stored, p.offsetOf(x.End)) - off)
	if err := f.readStore(r.vector, off, want); err != nil {
		return err
	}
	clear(r.vector[len(r.vector)-1][want-(len(r.vector)-1)*p.config.PageSize:])
	return nil
}
