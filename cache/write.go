package cache

import (
	"errors"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// copyPages is how many pages a write claims, and then copies into, at one time.
const copyPages = 32

// writer copies the bytes of writes into frames. Its methods may drop the mutex.
type writer struct {
	*loader
	back    *writeback
	through bool // as in Config.WriteThrough
}

// write reserves space for src and copies it into pages, which it writes back at once if
// they may not stay dirty.
func (w writer) write(n *inode, r *Request, src []byte, off int64) error {
	if err := w.back.throttle(n, r); err != nil && (!r.mapped || w.dirty.expected() >= w.dirty.mappedLimit()) {
		return err
	}
	span := hint.Span{Start: off, End: off + int64(len(src))}
	first, end := w.pagesOf(span)
	w.dirty.expect(n, int(end-first))
	n.enter(r)
	n.noteWrite(span)
	through := w.through || n.hints.Mode != hint.On || n.record == 0
	var err error
	w.mu.without(func() {
		start := span.Start &^ (blockSize - 1)
		err = n.store.Reserve(start, (span.End+blockSize-1)&^(blockSize-1)-start)
	})
	if errors.Is(err, errors.ErrUnsupported) {
		through, err = true, nil
	}
	if err == nil {
		err = w.change(n, r, src, span)
	}
	w.dirty.expect(n, int(first-end))
	if n.leave(); err != nil || !through {
		return err
	}
	r.willWait()
	if err = w.back.flush(n, w.back.dirtyIn(n, span), unpaced); r.mapped {
		return nil // the pages stay dirty, and the next sync tells
	}
	return err
}

// change waits only while it has no page claimed (rule 7).
func (w writer) change(n *inode, r *Request, src []byte, span hint.Span) (err error) {
	w.begin(n, r, span, true)
	first, end := w.pagesOf(span)
	for page := first; page < end && err == nil; {
		switch obstacle := w.claim(n, r, page, span); {
		case obstacle == none:
			if page++; page == end || len(r.claimed) == copyPages || len(r.fixed) > 0 {
				w.copyIn(n, r, src, span)
			}
		case len(r.claimed) > 0:
			w.copyIn(n, r, src, span)
		case obstacle == busy:
			w.awaitPage(n, r)
		case obstacle == noFrame:
			err = w.awaitRoom(r)
		default:
			err = w.fixPages(n, r, page, page+1, false)
		}
	}
	trees{w.buffers, n}.learn(first, end)
	return err
}

// obstacle is what keeps a write from claiming a page.
type obstacle uint8

const (
	none       obstacle = iota
	busy                // someone else is filling, changing or writing it
	noFrame             // all are in use or dirty
	needsBytes          // the write leaves a part of the page, which must be loaded first
)

// claim fixes a page and makes it the request's to change. It keeps the mutex.
func (w writer) claim(n *inode, r *Request, page int64, span hint.Span) obstacle {
	slot := w.table.Find(n.index, page)
	e, start := w.table.At(slot), w.offsetOf(page)
	from, to := w.within(page, span)
	keepsStored := from > 0 && start < n.stored || to < w.pageSize && start+int64(to) < n.stored
	switch {
	case e.Is(pagetable.Loading | pagetable.Copying | pagetable.Writing):
		return busy
	case e.Frame != 0:
		w.fix(slot)
		w.table.Retract(e)
		e.Flags |= pagetable.Copying
		w.tier.dropCopy(n, slot)
		w.dirty.set(n, slot, e.Dirty|blocksTouching(from, to)) // first, lest a successor take half a copy for clean
	case slot == 0 && keepsStored || slot != 0 && to-from < w.pageSize:
		return needsBytes
	case slot == 0:
		if !w.makeRoom(n, r.unmanaged) {
			return noFrame
		}
		slot = w.newPage(n, page)
	default:
		if w.fix(slot); !w.makeRoom(n, false) { // the fix keeps it from becoming its own victim
			e.Fixes--
			return noFrame
		}
		w.frames.give(slot)
		e.Flags |= pagetable.Loading
		w.tier.dropCopy(n, slot)
	}
	if r.claimed = append(r.claimed, slot); len(r.fixed) == 0 { // else the load has done it
		w.reference(n, r, slot)
	}
	return none
}

// copyIn copies into the claimed pages, which are neighbours, and releases them.
func (w writer) copyIn(n *inode, r *Request, src []byte, span hint.Span) {
	head, tail := w.table.At(r.claimed[0]), w.table.At(r.claimed[len(r.claimed)-1])
	from, _ := w.within(head.Page, span)
	_, to := w.within(tail.Page, span)
	newHead, newTail := head.Is(pagetable.Loading), tail.Is(pagetable.Loading)
	r.vector = r.vector[:0]
	for _, slot := range r.claimed {
		r.vector = append(r.vector, w.frames.bytes(w.table.At(slot)))
	}
	src = src[w.offsetOf(head.Page)+int64(from)-span.Start:]
	w.mu.without(func() {
		if newHead {
			clear(r.vector[0][:from])
		}
		if newTail {
			clear(r.vector[len(r.vector)-1][to:])
		}
		r.vector[0] = r.vector[0][from:]
		for _, frame := range r.vector {
			src = src[copy(frame, src):]
		}
	})
	for _, slot := range r.claimed {
		e := w.table.At(slot)
		e.Flags &^= pagetable.Loading | pagetable.Copying
		w.dirty.set(n, slot, e.Dirty|blocksTouching(w.within(e.Page, span)))
	}
	if end := w.offsetOf(tail.Page) + int64(to); end > n.size {
		w.setSize(n, end)
	}
	w.unfix(n, r.claimed)
	r.claimed = r.claimed[:0]
	w.unfixAll(n, r)
	n.changed.Broadcast()
}
