package fcm

import (
	"math"
	"math/bits"
	"slices"
)

// Depths are counted in bins: 8 for each doubling, so within 12%.
const binBits = 3

func binOf(depth uint64) int {
	shift := max(0, bits.Len64(depth)-binBits-1)
	return shift<<binBits + int(depth>>shift)
}

// binEnd is the frames that turn all of a bin's references into hits.
func binEnd(bin int) float64 {
	shift := max(0, bin>>binBits-1)
	return float64(uint64(bin-shift<<binBits+1) << shift)
}

// Stack measures a faulting function with a sample of the LRU stack, as SHARDS
// does (Waldspurger et al., 2015). It follows the pages whose hash is below a
// limit, and halves the limit whenever they are too many. Memory and time are
// thus bounded for any amount of data. It is not safe for concurrent use.
type Stack struct {
	samples int
	reach   int      // pages deeper than this count as new
	halved  uint     // each followed page stands for 1<<halved
	hashes  []uint32 // most recent last
	last    uint64

	length float64   // exact
	cold   float64   // reads of pages that were not on the stack
	hits   []float64 // reads by depth
}

// NewStack returns a stack that follows at most samples pages, and tells depths
// up to at least reach pages.
func NewStack(samples, reach int) *Stack {
	return &Stack{samples: max(1, samples), reach: reach, last: math.MaxUint64}
}

// SetReach changes the depth up to which the stack tells pages from new ones.
func (s *Stack) SetReach(reach int) { s.reach = reach }

// Reference notes a use of a page. A write brings the page in, but is no fault.
// Neighbouring pages should have neighbouring numbers, which makes the sample even.
func (s *Stack) Reference(page uint64, write bool) {
	if page == s.last {
		return
	}
	s.last = page
	if !write {
		s.length++
	}
	if hash := hashOf(page); s.follows(hash) {
		s.raise(hash, write)
	}
}

// hashOf multiplies by the golden ratio, which spreads neighbours most evenly.
func hashOf(page uint64) uint32 { return uint32(page * 0x9e3779b97f4a7c15 >> 32) }

func (s *Stack) follows(hash uint32) bool { return hash <= math.MaxUint32>>s.halved }

func (s *Stack) raise(hash uint32, write bool) {
	weight := float64(uint64(1) << s.halved)
	top := len(s.hashes) - 1
	for i := top; i >= 0; i-- {
		if s.hashes[i] != hash {
			continue
		}
		copy(s.hashes[i:], s.hashes[i+1:])
		s.hashes[top] = hash
		if !write {
			bin := binOf(uint64(top-i)<<s.halved + (1<<s.halved)/2)
			for bin >= len(s.hits) {
				s.hits = append(s.hits, 0)
			}
			s.hits[bin] += weight
		}
		return
	}
	if !write {
		s.cold += weight
	}
	s.hashes = append(s.hashes, hash)
	switch {
	case len(s.hashes) <= s.samples:
	case s.samples<<s.halved >= s.reach:
		s.hashes = slices.Delete(s.hashes, 0, 1)
	default:
		s.halved++
		s.hashes = slices.DeleteFunc(s.hashes, func(h uint32) bool { return !s.follows(h) })
	}
}

// Age multiplies all counts by keep, so that old feedback fades.
func (s *Stack) Age(keep float64) {
	const negligible = 1.0 / 16
	fade := func(count float64) float64 {
		if count < negligible {
			return 0
		}
		return count * keep
	}
	s.length, s.cold = fade(s.length), fade(s.cold)
	for bin, count := range s.hits {
		s.hits[bin] = fade(count)
	}
	for len(s.hits) > 0 && s.hits[len(s.hits)-1] == 0 {
		s.hits = s.hits[:len(s.hits)-1]
	}
}

// Length is the reads that the stack has seen, less what has faded.
func (s *Stack) Length() float64 { return s.length }

// Saturated is the greatest depth at which a page was read again, or 1.
func (s *Stack) Saturated() float64 {
	if len(s.hits) == 0 {
		return 1
	}
	return binEnd(len(s.hits) - 1)
}

// Feedback sums up the string as if it had run in that many frames: under LRU,
// or under MRU if it is a loop.
func (s *Stack) Feedback(frames int) Feedback {
	f := Feedback{Length: s.length, Distinct: min(s.cold, s.length), Saturated: s.Saturated(), Frames: float64(frames)}
	f.Faults = s.cold + s.hitsBetween(f.Frames, math.Inf(1))
	// A sample may hold more than its share of the reads, and its faults can then
	// hide every hit. What it saw both within the frames and just beyond them is
	// not the work of one hot page, so at least that much is saved.
	f.Faults = min(f.Faults, f.Length-min(s.hitsBetween(0, f.Frames), s.hitsBetween(f.Frames, 2*f.Frames)))
	if s.Looping() {
		f.Faults = s.Curve(nil, 0).Faults(f.Frames)
	}
	f.Faults = min(max(f.Faults, 0), f.Length)
	return f
}

// hitsBetween is the reads that more frames turn into hits, and fewer do not.
func (s *Stack) hitsBetween(fewer, more float64) (hits float64) {
	for bin, count := range s.hits {
		if end := binEnd(bin); fewer < end && end <= more {
			hits += count
		}
	}
	return hits
}

// Looping is the paper's test for a loop: all hits are at the bottom of the
// stack. Sampling blurs that to nine tenths of them in the deepest third.
func (s *Stack) Looping() bool {
	var all, deep float64
	for bin, count := range s.hits {
		if all += count; 3*binEnd(bin) > 2*binEnd(len(s.hits)-1) {
			deep += count
		}
	}
	return all > s.cold/2 && deep > 0.9*all
}

// Curve returns the convex hull of the faulting function, in the memory of c.
//
// A young string has had no time to come back to most of its pages. If the
// caller knows how many pages there are, the curve assumes that so many frames
// would end the faults. Pass 0 otherwise.
func (s *Stack) Curve(c Curve, pages int64) Curve {
	// Sampling errs most on the few hottest pages, so the faults are summed from
	// the deep end, and the exact length only caps them.
	faults := s.cold
	for _, count := range s.hits {
		faults += count
	}
	c = append(c[:0], Point{0, s.length})
	for bin, count := range s.hits {
		if faults = max(0, faults-count); count > 0 && faults < s.length {
			c = c.extend(Point{binEnd(bin), faults})
		}
	}
	if end := c[len(c)-1]; pages > 0 && end.Faults > 0 {
		c = c.extend(Point{max(float64(pages), end.Frames+1), 0})
	}
	return c
}
