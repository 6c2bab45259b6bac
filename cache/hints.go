package cache

import (
	"fmt"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// hintState is what users have said about a file.
type hintState struct {
	hint.File
	ranges     rangeMap // replaced, and never changed in place
	advice     hint.Advice
	adviceSpan hint.Span
	pins       int64 // pages that the pins cover, resident or not
}

// forPage is what the hints ask for a page of that level, whatever the limit of pins.
func (h *hintState) forPage(page hint.Span, level uint8) hint.Page {
	wanted := hint.Page{Priority: h.Priority, Level: level, Pinned: h.Pin, Weight: h.Weight}
	if len(h.ranges) > 0 {
		h.ranges.applyTo(&wanted, page)
	}
	return wanted
}

func (h *hintState) adviceFor(span hint.Span, write bool) hint.Advice {
	if write || span.End <= h.adviceSpan.Start || span.Start >= h.adviceSpan.End {
		return hint.NoAdvice
	}
	return h.advice
}

func pinLimit(frames int) int64 { return int64(frames / 2) }

// hinter brings a file's pages in line with new hints. Its methods drop the mutex now
// and then, so each page gets the hints that hold when its turn comes.
type hinter struct {
	*buffers
	n *inode
}

func (h hinter) setHints(hints hint.File) error {
	n, old := h.n, h.n.hints.File
	if hints == old {
		return nil
	}
	pins := h.pinsNeeded(hints.Pin, n.hints.ranges)
	if err := h.checkPins(pins - n.hints.pins); err != nil {
		return err
	}
	if hints.Policy != old.Policy {
		if err := h.replace.SetPolicy(n.replace, hints.Policy); err != nil {
			return err
		}
	}
	n.hints.File = hints
	n.publish()
	h.claimPins(n, pins)
	if hints.Mode != hint.On {
		h.evict(hint.Whole, true)
		return nil
	}
	if h.rehint(hint.Whole); hints.Priority != old.Priority {
		h.reprioritizeOnDisk(hint.Whole)
	}
	return nil
}

func (h hinter) setRanges(changes []hint.Range) error {
	n := h.n
	ranges := n.hints.ranges.with(changes)
	if len(ranges) > hint.MaxRanges {
		return fmt.Errorf("a file may have %d ranges, not %d: %w", hint.MaxRanges, len(ranges), syscall.ENOSPC)
	}
	pins := h.pinsNeeded(n.hints.Pin, ranges)
	if err := h.checkPins(pins - n.hints.pins); err != nil {
		return err
	}
	n.hints.ranges = ranges
	h.claimPins(n, pins)
	const fewChanges = 8 // with more, one pass over the file is cheaper
	reprioritized := hint.Span{Start: hint.Whole.End}
	for _, c := range changes {
		if len(changes) <= fewChanges {
			h.rehint(c.Span)
		}
		if c.Kind == hint.SetPriority || c.Kind == hint.Clear {
			reprioritized = hint.Span{Start: min(reprioritized.Start, c.Start), End: max(reprioritized.End, c.End)}
		}
	}
	if len(changes) > fewChanges {
		h.rehint(hint.Whole)
	}
	h.reprioritizeOnDisk(reprioritized)
	return nil
}

func (h hinter) pinsNeeded(whole bool, ranges rangeMap) (pins int64) {
	if whole {
		return h.pagesIn(h.n.size)
	}
	var counted int64
	for _, r := range ranges {
		if first, end := h.pagesOf(hint.Span{Start: r.Start, End: min(r.End, h.n.size)}); r.pinned && end > counted {
			pins, counted = pins+end-max(first, counted), end
		}
	}
	return pins
}

func (h hinter) checkPins(more int64) error {
	if total, limit := h.pins+more, pinLimit(h.frames.goal); more > 0 && total > limit {
		return fmt.Errorf("pins may take %d pages, half of the cache, and this needs at least %d: %w", limit, total, syscall.ENOSPC)
	}
	return nil
}

func (h hinter) rehint(span hint.Span) {
	for slot, e := range h.resident(h.n, span) {
		if !e.Is(pagetable.Managed) {
			continue
		}
		h.replace.Rehint(slot, h.resolveHint(h.n, e))
		if e.Is(pagetable.Pinned) && e.Frame == 0 && e.Fixes == 0 {
			h.drop(h.n, slot) // pinned pages are plain: File.Load brings it back
		} else {
			h.settle(h.n, slot)
		}
	}
}

func (h hinter) evict(span hint.Span, evenPinned bool) {
	h.forgetOnDisk(h.n, span)
	for slot, e := range h.resident(h.n, span) {
		if evenPinned || !e.Is(pagetable.Pinned) {
			h.withdraw(h.n, slot)
			h.dropWhenIdle(h.n, slot)
		}
	}
}

func (h hinter) reprioritizeOnDisk(span hint.Span) {
	if d, hints := h.n.disk, h.n.hints; d != nil {
		first, end := h.pagesOf(span)
		h.mu.without(func() {
			d.Reprioritize(first, end, func(page int64) uint8 { return hints.forPage(h.spanOf(page), 0).Priority })
		})
	}
}
