package cache

import (
	"fmt"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// hintState is what users have said about a file.
type hintState struct {
	hints       hint.File
	ranges      rangeMap
	advice      hint.Advice
	adviceSpan  hint.Span
	pinsClaimed int64 // pages that the pins cover, resident or not
}

func pinLimit(frames int) int64 { return int64(frames / 2) }

// SetHints replaces the hints for the whole file, and applies them to resident
// pages. If a pin would pass the limit of half the pool, the error wraps ENOSPC
// and nothing changes.
func (f *File) SetHints(hints Hints) error {
	p := f.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if hints == f.hints {
		return nil
	}
	pins, err := f.checkPinsLocked(hints.Pin, f.ranges)
	if err != nil {
		return err
	}
	if hints.Policy != f.hints.Policy {
		if err := p.replace.SetPolicy(f.replace, hints.Policy); err != nil {
			return err
		}
	}
	reprioritized := hints.Priority != f.hints.Priority
	f.hints = hints
	if f.publishLocked(); reprioritized {
		f.reprioritizeOnDiskLocked(hint.Whole)
	}
	f.claimPinsLocked(pins)
	if hints.Mode == hint.On {
		f.rehintLocked(hint.Whole)
	} else {
		f.evictLocked(hint.Whole, true)
	}
	return nil
}

// Hints returns the hints for the whole file.
func (f *File) Hints() Hints {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.hints
}

// SetRanges applies range hints in order, all or none. Past the limit of pins
// or of ranges, the error wraps ENOSPC.
func (f *File) SetRanges(changes []Range) error {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	ranges := f.ranges.with(changes)
	if len(ranges) > hint.MaxRanges {
		return fmt.Errorf("a file may have %d ranges, not %d: %w", hint.MaxRanges, len(ranges), syscall.ENOSPC)
	}
	pins, err := f.checkPinsLocked(f.hints.Pin, ranges)
	if err != nil {
		return err
	}
	f.ranges = ranges
	f.reprioritizeRangesOnDiskLocked(changes)
	f.claimPinsLocked(pins)
	if len(changes) > 8 { // one pass over the file is then cheaper
		f.rehintLocked(hint.Whole)
		return nil
	}
	for _, change := range changes {
		f.rehintLocked(change.Span)
	}
	return nil
}

// Ranges returns range hints that would recreate those in force.
func (f *File) Ranges() []Range {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	return f.ranges.list()
}

// Advise acts on DontNeed at once, and leaves WillNeed to [File.Load]. Any other
// advice holds for the span, and replaces the advice that the file had.
func (f *File) Advise(advice Advice, span Span) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	switch advice {
	case hint.WillNeed:
	case hint.DontNeed:
		f.evictLocked(span, false)
	default:
		f.advice, f.adviceSpan = advice, span
		f.publishLocked()
	}
}

func (f *File) adviceForLocked(span hint.Span, write bool) hint.Advice {
	if write || span.End <= f.adviceSpan.Start || span.Start >= f.adviceSpan.End {
		return hint.NoAdvice
	}
	return f.advice
}

func (f *File) evictLocked(span hint.Span, evenPinned bool) {
	f.invalidateOnDiskLocked(span)
	for slot := range f.residentLocked(span) {
		if evenPinned || !f.pool.table.At(slot).Is(pagetable.Pinned) {
			f.withdrawLocked(slot)
			f.dropWhenIdleLocked(slot)
		}
	}
}

func (f *File) pinsNeededLocked(whole bool, ranges rangeMap) int64 {
	_, pages := f.pool.pagesOf(0, f.size)
	if whole {
		return pages
	}
	var pinned, counted int64
	for _, r := range ranges {
		if first, end := f.pool.pagesOf(r.Start, min(r.End, f.size)); r.pinned && end > counted {
			pinned += end - max(first, counted)
			counted = end
		}
	}
	return pinned
}

func (f *File) checkPinsLocked(whole bool, ranges rangeMap) (int64, error) {
	pins := f.pinsNeededLocked(whole, ranges)
	return pins, f.pool.checkPinsLocked(pins - f.pinsClaimed)
}

// CheckPins returns the error, if any, that pinning so many more pages would meet.
func (p *Pool) CheckPins(pages int64) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.checkPinsLocked(pages)
}

func (p *Pool) checkPinsLocked(more int64) error {
	if total := p.pinsClaimed + more; more > 0 && total > pinLimit(p.frames) {
		return fmt.Errorf("pins may take %d pages, half of the cache, and this needs at least %d: %w",
			pinLimit(p.frames), total, syscall.ENOSPC)
	}
	return nil
}

func (f *File) claimPinsLocked(pages int64) {
	f.pool.pinsClaimed += pages - f.pinsClaimed
	f.pinsClaimed = pages
}

// rehintLocked brings resident pages in line with the hints.
func (f *File) rehintLocked(span hint.Span) {
	p := f.pool
	for slot := range f.residentLocked(span) {
		e := p.table.At(slot)
		if !e.Is(pagetable.Managed) {
			continue
		}
		p.replace.Rehint(slot, f.resolveHintLocked(e))
		if e.Is(pagetable.Pinned) && e.Frame == 0 && e.Fixes == 0 {
			f.dropLocked(slot) // pinned pages are plain: Load brings it back
		} else {
			f.settleLocked(slot)
		}
	}
}

// wantedHintLocked is what the hints ask for a page, whatever the limit of pins.
func (f *File) wantedHintLocked(e *pagetable.Entry) hint.Page {
	h := hint.Page{Priority: f.hints.Priority, Level: e.Level, Pinned: f.hints.Pin, Weight: f.hints.Weight}
	if len(f.ranges) > 0 {
		f.ranges.applyTo(&h, hint.Span{Start: f.pool.offsetOf(e.Page), End: f.pool.offsetOf(e.Page + 1)})
	}
	return h
}

// resolveHintLocked works out a managed page's hint. A pinned file that has grown
// past the limit gets no further pins.
func (f *File) resolveHintLocked(e *pagetable.Entry) hint.Page {
	p, h := f.pool, f.wantedHintLocked(e)
	h.Pinned = h.Pinned && (e.Is(pagetable.Pinned) || p.counters.PinnedPages < pinLimit(p.frames))
	f.setPinnedLocked(e, h.Pinned)
	return h
}

func (f *File) setPinnedLocked(e *pagetable.Entry, pinned bool) {
	if pinned == e.Is(pagetable.Pinned) {
		return
	}
	change := int64(-1)
	if pinned {
		change = 1
	}
	e.Flags = (e.Flags ^ pagetable.Pinned) &^ pagetable.Compressing
	f.countLocked(func(c *report.Counters) { c.PinnedPages += change })
}
