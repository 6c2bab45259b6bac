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

// check panics if the pool's or the file's bookkeeping breaks a rule.
func (b *buffers) check(n *inode) {
	if rand.Int32N(b.table.Issued()/checkedPages*16+1) > 0 || n.removed() {
		return
	}
	var own report.Counters
	for slot := range b.table.All(&n.pages) {
		e := b.table.At(slot)
		must := func(holds bool, rule string) {
			if !holds {
				panic(fmt.Sprintf("cache: %s: %+v", rule, e))
			}
		}
		_, listed := n.dirty.pages[e.Page]
		must(b.table.Find(n.index, e.Page) == slot, "a page is missing from the table")
		must(listed == (e.Dirty != 0), "the dirty set disagrees with the page")
		must(e.Frame != 0 || e.Is(pagetable.Compressed), "a page has no bytes")
		must(e.Dirty == 0 || e.Frame != 0 && !e.Is(pagetable.Compressed|pagetable.Compressing|pagetable.Loading), "a dirty page is not plain")
		must(!e.Is(pagetable.Writing) || e.Dirty != 0, "a clean page is being written")
		must(!e.Is(pagetable.Loading) || e.Fixes > 0, "a loading page has no fix")
		must(e.Fixes == 0 || n.inside > 0, "a fix is held outside the gate")
		must(e.Queue == pagetable.NoQueue || e.Fixes == 0 && e.Dirty == 0, "a page in use is queued")
		must(e.Is(pagetable.Managed|pagetable.Retained) || e.Fixes > 0 || e.Dirty != 0, "an unmanaged page has no reason to stay")
		if e.Frame != 0 && !e.Is(pagetable.Loading|pagetable.Copying) && !n.closed {
			must(b.offsetOf(e.Page) < n.size, "a page lies past the end of the file")
			tail := b.frames.arena.Bytes(e.Frame)[min(n.size-b.offsetOf(e.Page), int64(b.pageSize)):]
			must(len(bytes.Trim(tail, "\x00")) == 0, "bytes past the end of the file are not zero")
		}
		if e.Is(pagetable.Recorded) {
			record := n.records.Page(e.Frame)
			must(record.File == n.record && record.Number == e.Page && record.Dirty == uint32(e.Dirty), "a record disagrees with its page")
		}
		must(e.Dirty == 0 || e.Is(pagetable.Recorded) || n.record == 0, "a dirty page has no record")
		must(e.Frame == 0 || b.frames.arena.Owner(e.Frame) == slot, "a frame has another owner")
		own.ResidentPages += count(e.Is(pagetable.Managed))
		own.DirtyPages += count(e.Dirty != 0)
		own.PinnedPages += count(e.Is(pagetable.Pinned))
		own.CompressedPages += count(e.Is(pagetable.Compressed))
	}
	if c := n.counters; own.ResidentPages != c.ResidentPages || own.DirtyPages != c.DirtyPages ||
		own.PinnedPages != c.PinnedPages || own.CompressedPages != c.CompressedPages {
		panic(fmt.Sprintf("cache: counted %+v, but recorded %+v", own, c))
	}
	var frames, unmanaged int64
	for slot := int32(1); slot <= b.table.Issued(); slot++ {
		e := b.table.At(slot)
		frames += count(e.Frame != 0)
		unmanaged += count(e.Frame != 0 && !e.Is(pagetable.Managed))
	}
	if int(frames)+b.tier.store.Frames() != b.frames.arena.InUse() || int(unmanaged) != b.frames.unmanaged {
		panic(fmt.Sprintf("cache: pages hold %d frames (%d unmanaged) and the tier %d, but %d are in use (%d unmanaged)",
			frames, unmanaged, b.tier.store.Frames(), b.frames.arena.InUse(), b.frames.unmanaged))
	}
}

func count(is bool) int64 {
	if is {
		return 1
	}
	return 0
}
