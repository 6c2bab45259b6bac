//go:build invariants

package cache

import (
	"bytes"
	"fmt"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// checkedPages keeps the check, which visits every page, to small pools.
const checkedPages = 1024

// checkFile panics if the pool's or the file's bookkeeping breaks a rule.
func (p *Pool) checkFile(f *File) {
	if p.table.issued > checkedPages || f.removed() {
		return
	}
	var own report.Counters
	for slot := f.pages.head; slot != 0; slot = p.table.at(slot).links[byFile].next {
		e := p.table.at(slot)
		must := func(holds bool, rule string) {
			if !holds {
				panic(fmt.Sprintf("cache: %s: %+v", rule, *e))
			}
		}
		_, listed := f.dirty[e.page]
		must(p.table.find(f.index, e.page) == slot, "a page is missing from the table")
		must(listed == (e.dirty != 0), "the dirty set disagrees with the page")
		must(e.frame != 0 || e.is(packed), "a page has no bytes")
		must(e.dirty == 0 || e.frame != 0 && !e.is(packed|packing|loading), "a dirty page is not plain")
		must(!e.is(writing) || e.dirty != 0, "a clean page is being written")
		must(!e.is(loading) || e.pins > 0, "a loading page has no pin")
		must(e.pins == 0 || f.inside > 0, "a pin is held outside the gate")
		must(e.queue == noQueue || e.pins == 0 && e.dirty == 0, "a page in use is queued")
		must(e.is(managed|lingering) || e.pins > 0 || e.dirty != 0, "a loose page has no reason to stay")
		if !p.config.Simulated && e.frame != 0 && !e.is(loading) {
			must(p.offsetOf(e.page) < f.size, "a page lies past the end of the file")
			tail := p.arena.bytes(e.frame)[min(f.size-p.offsetOf(e.page), int64(p.config.PageSize)):]
			must(len(bytes.Trim(tail, "\x00")) == 0, "bytes past the end of the file are not zero")
		}
		own.ResidentPages += count(e.is(managed))
		own.DirtyPages += count(e.dirty != 0)
		own.PinnedPages += count(e.is(hintPinned))
		own.CompressedPages += count(e.is(packed))
	}
	if c := f.counters; own.ResidentPages != c.ResidentPages || own.DirtyPages != c.DirtyPages ||
		own.PinnedPages != c.PinnedPages || own.CompressedPages != c.CompressedPages {
		panic(fmt.Sprintf("cache: counted %+v, but recorded %+v", own, c))
	}
	var frames, loose int64
	for slot := int32(1); slot <= p.table.issued; slot++ {
		e := p.table.at(slot)
		frames += count(e.frame != 0)
		loose += count(e.frame != 0 && !e.is(managed))
	}
	if int(frames)+p.packer.store.Frames() != p.arena.inUse() || int(loose) != p.looseFrames {
		panic(fmt.Sprintf("cache: pages hold %d frames (%d loose) and the tier %d, but %d are in use (%d loose)",
			frames, loose, p.packer.store.Frames(), p.arena.inUse(), p.looseFrames))
	}
}

func count(is bool) int64 {
	if is {
		return 1
	}
	return 0
}
