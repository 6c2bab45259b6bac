package policy

import "math/bits"

// trail is what a policy remembers of a page's past, in or out of the pool.
type trail struct {
	stamp uint32 // the policy's time at the last use
	class classID
	heat  heat
}

// ghosts remembers the trails of pages that have left, at 10 bytes each. It is
// lossy: a full bucket forgets its oldest, and about one lookup in 10,000 finds
// another page's trail. Both only cost a poorer guess.
type ghosts []ghostBucket

const ghostWays = 6

// ghostBucket fills one cache line.
type ghostBucket struct {
	checks [ghostWays]uint16 // 0 if vacant
	trails [ghostWays]trail
	_      [4]byte
}

func newGhosts(pages int) ghosts { return make(ghosts, pages/ghostWays+1) }

// scramble spreads keys that are close together.
func scramble(key uint64) uint64 {
	high, low := bits.Mul64(key^0xa0761d6478bd642f, 0xe7037ed1a0b428db)
	return (high ^ low) * 0x9e3779b97f4a7c15
}

func (g ghosts) locate(key uint64) (*ghostBucket, uint16) {
	hash := scramble(key)
	index, _ := bits.Mul64(hash, uint64(len(g)))
	return &g[index], max(1, uint16(hash>>8))
}

// take returns a page's trail, and forgets it.
func (g ghosts) take(key uint64) (trail, bool) {
	if g == nil {
		return trail{}, false
	}
	b, check := g.locate(key)
	for way := range b.checks {
		if b.checks[way] == check {
			b.checks[way] = 0
			return b.trails[way], true
		}
	}
	return trail{}, false
}

// put remembers a trail, and returns the one that had to make way, if any.
func (g ghosts) put(key uint64, t trail, now uint32) (lost trail, full bool) {
	b, check := g.locate(key)
	chosen := 0
	for way := range b.checks {
		if b.checks[way] == 0 {
			chosen = way
			break
		}
		if now-b.trails[way].stamp > now-b.trails[chosen].stamp {
			chosen = way
		}
	}
	lost, full = b.trails[chosen], b.checks[chosen] != 0
	b.checks[chosen], b.trails[chosen] = check, t
	return lost, full
}

// each visits every trail.
func (g ghosts) each(visit func(trail)) {
	for i := range g {
		for way, check := range g[i].checks {
			if check != 0 {
				visit(g[i].trails[way])
			}
		}
	}
}
