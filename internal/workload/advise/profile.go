package advise

import (
	"math"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

const (
	// fitPoints are the sizes at which a curve is matched.
	fitPoints = 32
	// smallestFit is where matching starts. Below it the random references hit
	// too seldom, as their closest reuses were counted as re-references.
	smallestFit = 64
	// fewestToFit random references measure a hit ratio to about 3 points.
	fewestToFit = 256
	// tolerance is how far a file's model may be from the file's own measured
	// curve and still stand for it in a mix.
	tolerance = 0.02
)

// A profile characterises one file, or several as one, from their references
// alone. Its sizes and counts are at the scale of the sample.
type profile struct {
	pages int // distinct
	// skew is fitted to the random references, and is nil if they are too few.
	skew     skew
	target   target
	fitError float64
	// measured covers what skew does not: the runs, which is where loops are,
	// or, if modelled is false, everything.
	measured flow
	modelled bool
}

// newProfile takes the sampled references, and the exact counts of all, which
// are scale times as many.
func newProfile(refs []sample.Ref, counts sample.Counts, scale float64) *profile {
	whole := newFlow(refs)
	p := &profile{pages: whole.pages(), measured: whole}
	p.fitRandom(slices.DeleteFunc(slices.Clone(refs), isInRun), counts, scale)
	if p.skew == nil {
		return p
	}
	p.measured = newFlow(slices.DeleteFunc(slices.Clone(refs), func(ref sample.Ref) bool { return !isInRun(ref) }))
	p.modelled = true
	// The model fails where references depend on each other, and where runs and
	// random references share their pages.
	for _, size := range p.target.sizes {
		size *= float64(p.pages) / p.target.sizes[fitPoints-1]
		misses := p.readMisses(mix{{p, 1}}.ageAt(size, 1))
		if math.Abs(misses-whole.reads.misses(size)) > tolerance*float64(counts.TotalReads())/scale {
			p.measured, p.modelled = whole, false
			break
		}
	}
	return p
}

func (p *profile) fitRandom(refs []sample.Ref, counts sample.Counts, scale float64) {
	distances, pages := stackDistances(refs)
	random := curveOf(refs, distances, isRandom)
	if len(random) < fewestToFit {
		return
	}
	writes := curveOf(refs, distances, isRandomWrite)
	updates := curveOf(withUpdates(refs), distances, isRandomWrite)
	// A sample has too many or too few of the hottest pages, but the right share
	// of the misses. So misses are set against the exact count.
	t := target{refs: float64(counts.Reads[sample.Random])/scale + float64(len(writes))}
	t.refs = max(t.refs, random.misses(smallestFit))
	t.sizes = geometric(min(smallestFit, float64(pages)), max(float64(pages), 2*smallestFit), fitPoints)
	for _, size := range t.sizes {
		t.hits = append(t.hits, max(0, 1-random.misses(size)/t.refs))
	}
	p.target, p.skew = t, t.fit()
	p.fitError = t.worstError(p.skew)
	writeShares, updateShares := p.skew.sharesOf(writes, t.sizes), p.skew.sharesOf(updates, t.sizes)
	for i := range p.skew {
		p.skew[i].writes, p.skew[i].updates = writeShares[i], updateShares[i]
	}
}

// withUpdates turns each reference into a write if one of its re-references is:
// a transaction that reads a page and then writes it updates it once.
func withUpdates(refs []sample.Ref) []sample.Ref {
	refs = slices.Clone(refs)
	written := map[pageKey]bool{}
	for i, ref := range slices.Backward(refs) {
		key := keyOf(ref)
		if isRandom(ref) && written[key] {
			refs[i].Details |= sample.Write
			delete(written, key)
		} else if !isRandom(ref) && !isRead(ref) {
			written[key] = true
		}
	}
	return refs
}

// held returns the profile's pages in a cache that drops them at the given age.
func (p *profile) held(age float64, nodes int) float64 {
	held := p.measured.held(age)
	if p.modelled {
		held += p.skew.held(age, nodes)
	}
	return held
}

// readMisses is for one node. Re-references always hit (equation 1).
func (p *profile) readMisses(age float64) float64 {
	misses := p.measured.reads.misses(p.measured.held(age))
	if p.modelled {
		misses += p.skew.readMisses(age, 1)
	}
	return misses
}

// A flow puts a measured curve on the model's axis of age. By the appendix's
// conservation of flow, pages sink past a place in the stack as fast as
// references miss above it.
type flow struct {
	reads       curve
	ages, sizes []float64
}

func newFlow(refs []sample.Ref) flow {
	distances, pages := stackDistances(refs)
	all := curveOf(refs, distances, anyRef)
	f := flow{reads: curveOf(refs, distances, isRead), ages: []float64{0}, sizes: []float64{0}}
	for size, age := 0, 0.0; size < pages; {
		step := min(1+size/128, pages-size)
		age += float64(step) / all.misses(float64(size+step/2))
		size += step
		f.ages, f.sizes = append(f.ages, age), append(f.sizes, float64(size))
	}
	return f
}

func (f flow) pages() int { return int(f.sizes[len(f.sizes)-1]) }

func (f flow) held(age float64) float64 {
	i, _ := slices.BinarySearch(f.ages[1:], age)
	if i == len(f.ages)-1 {
		return f.sizes[i]
	}
	return f.sizes[i] + (f.sizes[i+1]-f.sizes[i])*(age-f.ages[i])/(f.ages[i+1]-f.ages[i])
}
