package worth

import "math/bits"

// Trail is what a policy remembers of a page's past, in or out of the pool.
type Trail struct {
	Stamp uint32 // the policy's time at the last use
	Class ClassID
	heat  heat
}

// Ghosts remembers the trails of pages that have left, at 10 bytes each. It is
// lossy: a full bucket forgets its oldest, and about one lookup in 10,000 finds
// another page's trail. Both only cost a poorer guess.
type Ghosts []ghostBucket

const ghostWays = 6

// ghostBucket fills one cache line.
type ghostBucket struct {
	checks [ghostWays]uint16 // 0 if vacant
	trails [ghostWays]Trail
	_      [4]byte
}

// NewGhosts has room for about that many pages.
func NewGhosts(pages int) Ghosts { return make(Ghosts, pages/ghostWays+1) }

// Scramble spreads keys that are close together.
func Scramble(key uint64) uint64 {
	high, low := bits.Mul64(key^0xa0761d6478bd642f, 0xe7037ed1a0b428db)
	return (high ^ low) * 0x9e3779b97f4a7c15
}

func (g Ghosts) locate(key uint64) (*ghostBucket, uint16) {
	// Neighbouring pages get neighbouring buckets, so that a run reads memory in order.
	const together = 32
	hash := Scramble(key / together)
	index, _ := bits.Mul64(hash, uint64(len(g)))
	if index += key % together; index >= uint64(len(g)) {
		index %= uint64(len(g))
	}
	return &g[index], max(1, uint16(hash>>8+key%together))
}

// Take returns a page's trail, and forgets it.
func (g Ghosts) Take(key uint64) (Trail, bool) {
	if g == nil {
		return Trail{}, false
	}
	b, check := g.locate(key)
	for way := range b.checks {
		if b.checks[way] == check {
			b.checks[way] = 0
			return b.trails[way], true
		}
	}
	return Trail{}, false
}

// Put remembers a trail, and returns the one that had to make way, if any.
func (g Ghosts) Put(key uint64, t Trail, now uint32) (lost Trail, full bool) {
	b, check := g.locate(key)
	chosen := 0
	for way := range b.checks {
		if b.checks[way] == 0 {
			chosen = way
			break
		}
		if now-b.trails[way].Stamp > now-b.trails[chosen].Stamp {
			chosen = way
		}
	}
	lost, full = b.trails[chosen], b.checks[chosen] != 0
	b.checks[chosen], b.trails[chosen] = check, t
	return lost, full
}

// each visits every trail.
func (g Ghosts) each(visit func(Trail)) {
	for i := range g {
		for way, check := range g[i].checks {
			if check != 0 {
				visit(g[i].trails[way])
			}
		}
	}
}
