//go:build invariants

package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// The check visits every page. A pool of up to checkedPages gets it after every
// call, and a larger one now and then.
const checkedPages = 128

// checkFileLocked panics if the pool's or the file's bookkeeping breaks a rule.
func (p *Pool) checkFileLocked(f *File) {
	if rand.Int32N(p.table.Issued()/checkedPages*16+1) > 0 || f.removedLocked() {
		return
	}
	var own report.Counters
	for slot := f.pages.Oldest; slot != 0; slot = p.table.After(pagetable.ByFile, slot) {
		e := p.table.At(slot)
		must := func(holds bool, rule string) {
			if !holds {
				panic(fmt.Sprintf("cache: %s: %+v", rule, e))
			}
		}
		_, listed := f.writeback.dirty[e.Page]
		must(p.table.Find(f.index, e.Page) == slot, "a page is missing from the table")
		must(listed == (e.Dirty != 0), "the dirty set disagrees with the page")
		must(e.Frame != 0 || e.Is(pagetable.Compressed), "a page has no bytes")
		must(e.Dirty == 0 || e.Frame != 0 && !e.Is(pagetable.Compressed|pagetable.Compressing|pagetable.Loading), "a dirty page is not plain")
		must(!e.Is(pagetable.Writing) || e.Dirty != 0, "a clean page is being written")
		must(!e.Is(pagetable.Loading) || e.Fixes > 0, "a loading page has no fix")
		must(e.Fixes == 0 || f.inside > 0, "a fix is held outside the gate")
		must(e.Queue == noQueue || e.Fixes == 0 && e.Dirty == 0, "a page in use is queued")
		must(e.Is(pagetable.Managed|pagetable.Retained) || e.Fixes > 0 || e.Dirty != 0, "an unmanaged page has no reason to stay")
		if !p.config.Simulated && e.Frame != 0 && !e.Is(pagetable.Loading) {
			must(p.offsetOf(e.Page) < f.size, "a page lies past the end of the file")
			tail := p.arena.Bytes(e.Frame)[min(f.size-p.offsetOf(e.Page), int64(p.config.PageSize)):]
			must(len(bytes.Trim(tail, "\x00")) == 0, "bytes past the end of the file are not zero")
		}
		own.ResidentPages += count(e.Is(pagetable.Managed))
		own.DirtyPages += count(e.Dirty != 0)
		own.PinnedPages += count(e.Is(pagetable.Pinned))
		own.CompressedPages += count(e.Is(pagetable.Compressed))
	}
	if c := f.counters; own.ResidentPages != c.ResidentPages || own.DirtyPages != c.DirtyPages ||
		own.PinnedPages != c.PinnedPages || own.CompressedPages != c.CompressedPages {
		panic(fmt.Sprintf("cache: counted %+v, but recorded %+v", own, c))
	}
	var frames, unmanaged int64
	for slot := int32(1); slot <= p.table.Issued(); slot++ {
		e := p.table.At(slot)
		frames += count(e.Frame != 0)
		unmanaged += count(e.Frame != 0 && !e.Is(pagetable.Managed))
	}
	if int(frames)+p.tier.store.Frames() != p.arena.InUse() || int(unmanaged) != p.unmanagedFrames {
		panic(fmt.Sprintf("cache: pages hold %d frames (%d unmanaged) and the tier %d, but %d are in use (%d unmanaged)",
			frames, unmanaged, p.tier.store.Frames(), p.arena.InUse(), p.unmanagedFrames))
	}
}

func count(is bool) int64 {
	if is {
		return 1
	}
	return 0
}
