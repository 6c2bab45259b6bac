package worth

import "math/bits"

// AgeBins tell ages apart, which are counted in ticks. There are two for each
// doubling. The last begins at 384 pools, far beyond what the ghosts remember.
const AgeBins = 26

func ageBin(age uint32) int {
	shift := max(0, bits.Len32(age)-2)
	return min(2*shift+int(age>>shift), AgeBins-1)
}

// binStart is the least age of a bin.
func binStart(bin int) float32 {
	shift := max(0, bin/2-1)
	return float32((bin - 2*shift) << shift)
}

func binWidth(bin int) float32 { return float32(int(1) << max(0, bin/2-1)) }

// maxCohorts keeps a cohort narrower than an age bin.
const maxCohorts = 64

// cohorts divides the past into spans that widen with their age. Pages last used
// in one span are counted together, and are taken to be of one age.
type cohorts struct {
	now    uint32
	len    int
	starts [maxCohorts]uint32 // oldest first; the last is now
	bins   [maxCohorts]uint8
}

// aging is what one tick does to the cohorts. Indices are those before the tick.
type aging struct {
	merged int // the cohort that joins the one before it, or 0
	count  int
	moves  [maxCohorts]struct{ cohort, from, to uint8 } // between age bins
}

// of finds a stamp's cohort. It compares ages, since the time may wrap.
func (c *cohorts) of(stamp uint32) int {
	age := c.now - stamp
	if i := c.len - 1 - int(age); i >= 0 && c.starts[i] == stamp {
		return i // young cohorts span one tick each
	}
	low, high := 0, c.len-1
	for low < high {
		if middle := (low + high + 1) / 2; c.now-c.starts[middle] >= age {
			low = middle
		} else {
			high = middle - 1
		}
	}
	return low
}

// Now is the present tick.
func (c *cohorts) Now() uint32 { return c.now }

// BinOf is the age bin of a page that was last used at stamp.
func (c *cohorts) BinOf(stamp uint32) int { return int(c.bins[c.of(stamp)]) }

// EndOf returns the first stamp that is too young for a bin.
func (c *cohorts) EndOf(bin int) uint32 {
	i := c.len - 1
	for i > 0 && int(c.bins[i-1]) < bin {
		i--
	}
	return c.starts[i]
}

// advance starts the next tick. To make room it may merge two cohorts.
func (c *cohorts) advance(a *aging) {
	before, count, merged := c.bins, c.len, 0
	c.now++
	if c.len == maxCohorts {
		narrowest := float32(2)
		for i := 1; i < c.len-1; i++ {
			age := c.now - c.starts[i+1]
			width := float32(c.starts[i+1]-c.starts[i-1]) / float32(c.now-c.starts[i-1])
			if ageBin(age) == AgeBins-1 {
				width = 0
			}
			if width < narrowest {
				merged, narrowest = i, width
			}
		}
		copy(c.starts[merged:], c.starts[merged+1:])
		c.len--
	}
	c.starts[c.len], c.bins[c.len] = c.now, 0
	for i := range c.len {
		c.bins[i] = uint8(ageBin(c.now - c.starts[i] - (c.starts[i+1]-c.starts[i])/2))
	}
	c.len++
	a.merged, a.count = merged, 0
	for i, from := range before[:count] {
		to := c.bins[i]
		if merged > 0 && i >= merged {
			to = c.bins[i-1]
		}
		if to != from {
			move := &a.moves[a.count]
			move.cohort, move.from, move.to = uint8(i), from, to
			a.count++
		}
	}
}
