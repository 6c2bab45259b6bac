package pagecache

import (
	"math"

	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// The lists that a page can be on.
const (
	inactive = iota // used once; evictions take the oldest
	active          // used again
	shadow          // evicted, and remembered
	free            // a slot without a page
	listCount
)

const (
	// reclaimBatch evictions share one decision whether to age the active list.
	reclaimBatch = 32
	// agingOnReturn is the pace at which returning pages have it aged. It is fitted to
	// the kernel's measured reads, which the full pace overstates beside a scan.
	agingOnReturn = 0.25
)

type pageKey struct {
	file uint64
	page int64
}

type entry struct {
	key        pageKey
	links      slots.Links
	evictedAt  uint32 // lists.clock then
	list       uint8
	referenced bool
}

var chain = slots.ChainThrough(func(e *entry) *slots.Links { return &e.links })

// lists is the LRU of Linux. A page enters the inactive list, and a second use moves
// it to the active one. So does a quick return after its eviction.
type lists struct {
	capacity int
	// activeRatio is how many times longer than the inactive list the active one may be.
	activeRatio int

	index   map[pageKey]int32
	entries slots.Array[entry]
	slots   int32 // that have ever been used
	on      [listCount]slots.List

	clock     uint32 // counts evictions and activations
	evictions int
	// returned says that a page has come back in this batch, and aging that one did in the last.
	returned, aging bool
	agingDue        float64 // pages
}

// setSize gives the lists their capacity, as a sample of a cache of so many bytes.
func (l *lists) setSize(capacity int, bytes int64) {
	l.capacity, l.activeRatio = max(capacity, 1), max(1, int(math.Sqrt(float64(10*(bytes>>30)))))
	for l.resident() > l.capacity {
		l.evict()
	}
}

func (l *lists) resident() int { return l.on[inactive].Len + l.on[active].Len }

func (l *lists) holds(key pageKey) bool {
	slot, known := l.index[key]
	return known && l.entries.At(slot).list != shadow
}

func (l *lists) move(slot int32, to uint8) {
	e := l.entries.At(slot)
	chain.Remove(&l.entries, &l.on[e.list], slot)
	e.list = to
	chain.Push(&l.entries, &l.on[to], slot)
}

// use notes a read, and reports whether the page is there.
func (l *lists) use(key pageKey) bool {
	slot, known := l.index[key]
	if !known {
		return false
	}
	switch e := l.entries.At(slot); {
	case e.list == shadow:
		return false
	case e.referenced && e.list == inactive:
		e.referenced = false
		l.clock++
		l.move(slot, active)
	default:
		e.referenced = true
	}
	return true
}

// add enters a page that the lists do not hold.
func (l *lists) add(key pageKey, written bool) {
	if l.resident() >= l.capacity {
		l.evict()
	}
	slot, known := l.index[key]
	if !known {
		slot = l.takeSlot()
		l.index[key], l.entries.At(slot).key = slot, key
	}
	e := l.entries.At(slot)
	e.referenced = false
	// It would have stayed if it had had the active list's room too.
	if known && !written && l.clock-e.evictedAt <= uint32(l.on[active].Len) {
		l.clock++
		l.returned = true
		l.move(slot, active)
	} else {
		l.move(slot, inactive)
	}
}

func (l *lists) takeSlot() int32 {
	if l.on[free].Len == 0 {
		l.slots++
		l.entries.Cover(l.slots)
		l.entries.At(l.slots).list = free
		chain.Push(&l.entries, &l.on[free], l.slots)
	}
	return l.on[free].Oldest
}

func (l *lists) evict() {
	if l.evictions++; l.evictions%reclaimBatch == 0 {
		l.aging, l.returned = l.returned, false
	}
	// Each list is scanned in proportion to its length.
	young, old := &l.on[inactive], &l.on[active]
	if share := min(float64(old.Len)/float64(max(young.Len, 1)), reclaimBatch); young.Len*l.activeRatio < old.Len {
		l.agingDue += share
	} else if l.aging {
		l.agingDue += share * agingOnReturn
	}
	for ; old.Len > 0 && (l.agingDue >= 1 || young.Len == 0); l.agingDue = max(l.agingDue-1, 0) {
		l.move(old.Oldest, inactive)
	}
	l.clock++
	l.entries.At(young.Oldest).evictedAt = l.clock
	l.move(young.Oldest, shadow)
	for l.on[shadow].Len > l.capacity { // too old to count as a quick return
		l.forget(l.on[shadow].Oldest)
	}
}

func (l *lists) forget(slot int32) {
	delete(l.index, l.entries.At(slot).key)
	l.move(slot, free)
}

// halve keeps about half of the pages, and makes the distances between them match.
func (l *lists) halve(keep func(pageKey) bool) {
	for key, slot := range l.index {
		if e := l.entries.At(slot); keep(key) {
			e.evictedAt = l.clock - (l.clock-e.evictedAt)/2
		} else {
			l.forget(slot)
		}
	}
}
