package disk

// This file hands out slots and takes them back. Cache.mu is held throughout.

const (
	// segmentBytes is the largest write. Devices split larger ones.
	segmentBytes = 1 << 20
	// minSegments keeps one segment a small part of a small cache.
	minSegments = 16
	// segmentChoices bounds the search for a segment with long free runs.
	segmentChoices = 64
)

type segment struct {
	pages  [rankCount]uint16
	free   uint16
	queued bool
}

// space knows where the free slots are.
type space struct {
	capacity, free int
	pages          [rankCount]int
	segmentSlots   uint32
	segments       []segment
	queue          []uint32 // segments that may have a free slot
	next, end      uint32   // the slots of the segment being filled that are yet to be tried
}

func newSpace(slots, pageSize int) space {
	per := min(segmentBytes/pageSize, slots/minSegments)
	s := space{capacity: slots - 1, free: slots - 1, segmentSlots: uint32(per)}
	for first := 0; first < slots; first += per {
		s.queue = append(s.queue, uint32(len(s.segments)))
		s.segments = append(s.segments, segment{free: uint16(min(first+per, slots) - max(first, 1)), queued: true})
	}
	return s
}

// slotsOf returns the slots [first, end) of a segment.
func (s *space) slotsOf(number uint32) (first, end uint32) {
	return max(1, number*s.segmentSlots), min((number+1)*s.segmentSlots, uint32(s.capacity+1))
}

func (s *space) lowestRank() rank {
	r := filler
	for r < high && s.pages[r] == 0 {
		r++
	}
	return r
}

// catalog says which page of which file each slot holds.
type catalog struct {
	index
	space    space
	files    fileTable
	pageSize int
}

func (c *catalog) offsetOf(slot uint32) int64 { return int64(slot) * int64(c.pageSize) }

// nextFree returns a free slot, of which there must be one.
func (c *catalog) nextFree() uint32 {
	s := &c.space
	for {
		for ; s.next < s.end; s.next++ {
			if c.entries[s.next].tag == 0 {
				return s.next
			}
		}
		s.next, s.end = s.slotsOf(s.takeSegment())
	}
}

// takeSegment prefers a segment that is emptier than most, as it takes longer writes.
func (s *space) takeSegment() uint32 {
	for tries := 1; ; tries++ {
		number, average := s.queue[0], s.free/len(s.queue)
		s.queue = s.queue[1:]
		if g := &s.segments[number]; g.free == 0 || int(g.free)+1 >= average || tries >= segmentChoices {
			g.queued = false
			return number
		}
		s.queue = append(s.queue, number)
	}
}

// occupy enters a page into a free slot.
func (c *catalog) occupy(slot uint32, e entry) {
	c.link(slot, e)
	g := &c.space.segments[slot/c.space.segmentSlots]
	g.free--
	g.pages[e.tag.rank()]++
	c.space.free--
	c.space.pages[e.tag.rank()]++
	f := c.files.byNumber[e.tag.file()]
	f.pages++
	f.end = max(f.end, int64(e.page)+1)
}

// vacate forgets the page in a slot.
func (c *catalog) vacate(slot uint32) {
	s, t := &c.space, c.entries[slot].tag
	c.unlink(slot)
	g := &s.segments[slot/s.segmentSlots]
	g.free++
	g.pages[t.rank()]--
	s.free++
	s.pages[t.rank()]--
	if !g.queued {
		g.queued = true
		s.queue = append(s.queue, slot/s.segmentSlots)
	}
	f := c.files.byNumber[t.file()]
	if f.pages--; f.pages == 0 {
		c.files.emptied(f)
	}
}

func (c *catalog) setRank(slot uint32, to rank) {
	s, e := &c.space, &c.entries[slot]
	if from := e.tag.rank(); from != to {
		g := &s.segments[slot/s.segmentSlots]
		g.pages[from]--
		g.pages[to]++
		s.pages[from]--
		s.pages[to]++
		e.tag = e.tag&^rankMask | tag(to)
	}
}
