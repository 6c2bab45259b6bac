package cache

import (
	"sync"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/recovery"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

const (
	// spareBytes is memory beyond Config.Size that only unmanaged pages use. With it a
	// dirty victim frees a frame at once, and a backup displaces nothing.
	spareBytes = 2 << 20
	// While the pool fills, memory is faulted in ahead of the frames being handed out.
	// In a virtual machine a first touch can take longer than the read that needs it.
	// The lead is never more than is in use already, so a quiet mount stays small.
	prefaultLead = 32 << 20
)

// frames counts the frames against the pool's size, and gives them to pages.
type frames struct {
	geometry
	arena   pagetable.Arena
	table   *pagetable.Table
	records *recovery.Records
	// roomMade is signalled when a frame, a fix or a dirty page is given up.
	roomMade sync.Cond

	size, goal int // they differ while the pool shrinks
	overhead   int // frames' worth of bookkeeping for compressed pages
	unmanaged  int // frames of pages that are not managed

	// Frames below populated have memory, and none from backed on has.
	populated, backed int
	memoryDue         signal // for the compactor
}

func (fr *frames) spare() int { return min(spareBytes>>fr.pageShift, fr.size/4) }

// free is negative for a while after the pool or its share has shrunk.
func (fr *frames) free() int {
	return fr.size - fr.overhead - fr.arena.InUse() + min(fr.unmanaged, fr.spare())
}

// limit is how many frames may be in use.
func (fr *frames) limit() int { return fr.size - fr.overhead + fr.spare() }

func (fr *frames) perHugePage() int { return shared.HugePage >> fr.pageShift }

// memoryLimit is the first frame that should have no memory. It moves in steps, so that
// the compactor has no work for each page that is compressed.
func (fr *frames) memoryLimit() int { return fr.limit() | (fr.perHugePage()/16 - 1) + 1 }

func (fr *frames) prefaultDue() bool {
	top := int(fr.arena.Top())
	return min(top+min(top, prefaultLead>>fr.pageShift), fr.limit())-fr.populated >= fr.perHugePage()
}

// checkMemory calls the compactor if the pool has too much memory or too little.
func (fr *frames) checkMemory() {
	if fr.backed = max(fr.backed, int(fr.arena.Top())+1); fr.backed > fr.memoryLimit() || fr.prefaultDue() {
		fr.memoryDue.call()
	}
}

func (fr *frames) bytes(e *pagetable.Entry) []byte { return fr.arena.Bytes(e.Frame) }

// give gives a page a frame, for which room has been made.
func (fr *frames) give(slot int32) {
	e := fr.table.At(slot)
	if e.Frame = fr.arena.Take(slot); !e.Is(pagetable.Managed) {
		fr.unmanaged++
	}
	if e.Frame == fr.arena.Top() {
		fr.checkMemory()
	}
}

func (fr *frames) takeBack(e *pagetable.Entry) {
	if !e.Is(pagetable.Managed) {
		fr.unmanaged--
	}
	if e.Is(pagetable.Recorded) {
		fr.records.ErasePage(e.Frame)
		e.Flags &^= pagetable.Recorded
	}
	fr.table.Retract(e)
	fr.arena.Put(e.Frame)
	e.Frame = 0
	fr.roomMade.Broadcast()
}
