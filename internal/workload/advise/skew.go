package advise

import "math"

// A partition is a set of pages that are equally likely to be asked for.
type partition struct {
	refs    float64 // references over the whole recording: the paper's α, not normalised
	pages   float64 // D
	writes  float64 // the share of the references that are writes
	updates float64 // γ: the share that are writes, or whose re-references are
}

// A skew describes independent random references by their partitions, coldest
// first, and predicts LRU with the model in the appendix of Dan, Yu and Chung.
//
// The appendix fills the stack one place at a time, giving partition i a share
// in proportion to α(1-X/D). With ever smaller steps that comes to
// X = D(1-exp(-αt/D)), where t is the same for all partitions. It is the age at
// which an unused page leaves the cache, here as a part of the recording's
// length. Files that share a cache share that age, which is how they are mixed.
type skew []partition

// presence returns how fast the state of one of p's pages changes in the cache
// of one of several nodes, and the share of changes that bring the page in.
//
// Each node asks for the page at rate λ, and the others invalidate it at rate
// μ = (nodes-1)γλ. It is present if the last of these events was the node's own
// and is younger than the age t: λ/(λ+μ) · (1-exp(-(λ+μ)t)).
func (p partition) presence(nodes int) (rate, own float64) {
	events := 1 + float64(nodes-1)*p.updates
	return p.refs / p.pages * events, 1 / events
}

// hitRatio is averaged over a recording that starts with an empty cache, where
// no page can be older than the time that has passed. So a short recording
// gives the same partitions as a long one.
func (p partition) hitRatio(age float64, nodes int) float64 {
	rate, own := p.presence(nodes)
	settled := -math.Expm1(-rate * age)
	return own * ((1-age)*settled + age - settled/rate)
}

// held returns the pages that the cache holds.
func (s skew) held(age float64, nodes int) float64 {
	sum := 0.0
	for _, p := range s {
		rate, own := p.presence(nodes)
		sum -= p.pages * own * math.Expm1(-rate*age)
	}
	return sum
}

func (s skew) readMisses(age float64, nodes int) float64 {
	sum := 0.0
	for _, p := range s {
		sum += p.refs * (1 - p.writes) * (1 - p.hitRatio(age, nodes))
	}
	return sum
}

// ageAt inverts held for one node by Newton's method, from an age that is not
// above the answer. As held is concave, no step overshoots.
func (s skew) ageAt(pages, age float64) float64 {
	for range 50 {
		held, slope := 0.0, 0.0
		for _, p := range s {
			absent := math.Expm1(-p.refs / p.pages * age)
			held -= p.pages * absent
			slope += p.refs * (1 + absent)
		}
		if held >= pages*(1-1e-4) {
			break
		}
		if age += (pages - held) / slope; age >= 1 {
			return 1
		}
	}
	return age
}

// hitRatios predicts reads and writes together, at sizes in rising order.
func (s skew) hitRatios(sizes, into []float64) []float64 {
	into = into[:0]
	age := 0.0
	for _, size := range sizes {
		age = s.ageAt(size, age)
		hits, refs := 0.0, 0.0
		for _, p := range s {
			hits += p.refs * p.hitRatio(age, 1)
			refs += p.refs
		}
		into = append(into, hits/refs)
	}
	return into
}
