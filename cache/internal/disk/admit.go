package disk

import "github.com/dbcachefs/dbcachefs/internal/hint"

// This file decides which pages enter and which leave. Cache.mu is held throughout.
//
// While there is room, every page enters. Once the disk has been full:
//
//  1. A page of a scan, or a neighbour of a miss, stays out, unless its
//     priority is high.
//  2. A page that is not part of a loop must have been missed lately.
//  3. Its write must be paid for by an earlier hit.
//  4. It displaces pages of the lowest rank on the disk, if that is not above
//     its own. A clock hand for each rank picks those not used since it last passed.
//  5. A loop moves the hand slowly. It thus takes the place of idle pages, but
//     comes round to its own before the hand does.
//
// Rules 2 and 3 spare a page that is loaded on advice, or that finds pages of a
// lower rank. When the data is far larger than the disk, fillers do not count as such.

// Use says why a page is read.
type Use uint8

// The uses.
const (
	Random Use = iota
	Loop
	Scan
	Wanted  // loaded on advice
	NoReuse // may come from the disk, but leaves no trace on it
)

// rank orders pages for eviction, lowest first.
type rank uint8

const (
	filler rank = iota // brought by a scan or as a neighbour, and not used otherwise
	low
	normal
	high
	rankCount = 4
)

func rankOf(priority uint8) rank {
	switch {
	case priority < hint.Normal:
		return low
	case priority > hint.Normal:
		return high
	}
	return normal
}

const (
	// Loops take the hand round once in missing all the data loopPasses times.
	// A page that was missed lately moves it shortLoopTravel slots more, which is
	// safe, as the ghosts cover so few misses.
	loopPasses, shortLoopTravel = 2, 4
	// One page in unpaidEvery enters unpaid, or a disk without hits could never earn any.
	// They enter a segment at a time, since scattered pages of a loop spare no read.
	unpaidEvery = 32
	// The disk has room again when this fraction of it is free: more than evicting a segment frees.
	roomyFraction = minSegments / 2
	// Data of more than farLarger times the disk gains little from pages that nobody asked for.
	farLarger = 4
)

type admission struct {
	*catalog
	full   bool
	credit int // hits that no write has spent
	unpaid int
	hands  [rankCount]uint32 // segments
	travel float64           // slots that loops may move a hand
}

// hasRoom reports whether pages enter without a test.
func (a *admission) hasRoom() bool {
	s := &a.space
	a.full = s.free == 0 || a.full && (s.free <= s.capacity/roomyFraction || a.dataIsFarLarger())
	return !a.full
}

func (a *admission) dataIsFarLarger() bool {
	return a.files.missedPages > farLarger*int64(a.space.capacity)
}

// noteHit records that a page was read from the disk.
func (a *admission) noteHit(slot uint32, use Use, priority uint8) {
	a.credit = min(a.credit+1, a.space.capacity)
	a.noteUse(slot, use, priority)
}

func (a *admission) noteUse(slot uint32, use Use, priority uint8) {
	if use != Scan && use != NoReuse {
		a.entries[slot].tag |= referenced
		a.setRank(slot, rankOf(priority))
	}
}

// earnsPlace applies the rules for a full disk. If it says yes, a slot is free.
func (a *admission) earnsPlace(f *File, page int64, use Use, r rank) bool {
	again := a.missedLately(f.serial<<32 | uint64(page))
	lowest := a.space.lowestRank()
	untested := use == Wanted || lowest < r && (lowest != filler || r == high || !a.dataIsFarLarger())
	if !untested && use != Loop && !again || a.space.free == 0 && !a.evictFor(r, use, again) {
		return false
	}
	if a.credit > 0 {
		a.credit--
		return true
	}
	a.unpaid++
	return untested || a.unpaid/int(a.space.segmentSlots)%unpaidEvery == 0
}

// paysForRewrite reports whether a page that has changed keeps its place.
func (a *admission) paysForRewrite() bool {
	if a.full && a.credit == 0 {
		return false
	}
	if a.full {
		a.credit--
	}
	return true
}

// evictFor moves a hand over one segment, and reports whether that freed a slot.
func (a *admission) evictFor(r rank, use Use, again bool) bool {
	s := &a.space
	lowest := s.lowestRank()
	if lowest > r {
		return false
	}
	hand := &a.hands[lowest]
	for s.segments[*hand].pages[lowest] == 0 {
		*hand = (*hand + 1) % uint32(len(s.segments))
	}
	if use == Loop && lowest == r {
		if a.travel += float64(s.capacity) / float64(loopPasses*max(a.files.missedPages, int64(s.capacity))); again {
			a.travel += shortLoopTravel
		}
		if a.travel < float64(s.segments[*hand].pages[lowest]) {
			return false
		}
		a.travel = 0
	}
	for slot, end := s.slotsOf(*hand); slot < end; slot++ {
		switch e := &a.entries[slot]; {
		case e.tag.rank() != lowest:
		case e.tag.is(referenced) && lowest == r:
			e.tag &^= referenced
		default:
			a.vacate(slot)
		}
	}
	*hand = (*hand + 1) % uint32(len(s.segments))
	return s.free > 0
}

// admit gives the disk a page that it lacks, if the rules above allow.
func (f *File) admit(page Page, use Use) {
	c := f.cache
	if page.Number >= maxPage || use == NoReuse || !c.canStage() {
		return
	}
	r := rankOf(page.Priority)
	if use == Scan && r != high {
		r = filler
	}
	if c.admission.hasRoom() || r != filler && c.admission.earnsPlace(f, page.Number, use, r) {
		f.put(page, r)
	}
}

// put enters a page. A slot must be free, and canStage true.
func (f *File) put(page Page, r rank) {
	c := f.cache
	if !c.files.number(f) {
		return
	}
	slot := c.nextFree()
	c.occupy(slot, entry{page: uint32(page.Number), tag: tag(f.number)<<fileShift | tag(r) | referenced})
	c.stage(slot, page.Bytes)
}
