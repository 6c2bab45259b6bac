package advise

import (
	"cmp"
	"math"
	"slices"
)

const (
	// accuracy is the paper's: the most that a fitted curve may be off.
	accuracy = 0.01
	// aim leaves half of that to the error of mixing files.
	aim = accuracy / 2
	// maxPartitions is twice what the paper needed.
	maxPartitions = 8
	// overshootWeight keeps a step's curve below the measured one, so that later
	// steps, which can only raise it, have something left to explain.
	overshootWeight = 10
)

// A target is a measured curve of random references.
type target struct {
	refs        float64
	sizes, hits []float64 // hits is a ratio
}

// fit finds the partitions by recursive binary partitioning (section 3.2 of
// the paper). Each step splits the hottest partition and leaves the others
// alone. A copy is then polished as a whole, which saves partitions.
func (t target) fit() skew {
	t.hits = envelope(t.sizes, t.hits)
	last := len(t.sizes) - 1
	chain := skew{{refs: t.refs, pages: t.sizes[last] / max(t.hits[last], accuracy)}}
	best := t.polish(chain)
	for len(chain) < maxPartitions && t.worstError(best) > aim {
		chain = t.split(chain)
		// A further partition has to earn its place.
		if polished := t.polish(chain); t.worstError(polished) < t.worstError(best)-aim/10 {
			best = polished
		}
	}
	return t.simplify(best)
}

// simplify orders the partitions, and joins neighbours that the curve does not tell apart.
func (t target) simplify(s skew) skew {
	slices.SortFunc(s, func(a, b partition) int { return cmp.Compare(a.refs/a.pages, b.refs/b.pages) })
	allowed := max(aim, t.worstError(s)+aim/10)
	for i := 1; i < len(s); i++ {
		joined := slices.Replace(slices.Clone(s), i-1, i+1, partition{refs: s[i-1].refs + s[i].refs, pages: s[i-1].pages + s[i].pages})
		if joined = t.polish(joined); t.worstError(joined) <= allowed {
			return t.simplify(joined)
		}
	}
	return s
}

// envelope returns the least concave curve from the origin that is nowhere
// below the given one. Independent references give no other shape.
func envelope(sizes, hits []float64) []float64 {
	out := make([]float64, len(hits))
	x, y := 0.0, 0.0
	for i := range out {
		slope := 0.0
		for j := i; j < len(out); j++ {
			slope = max(slope, (hits[j]-y)/(sizes[j]-x))
		}
		x, y = sizes[i], y+slope*(sizes[i]-x)
		out[i] = y
	}
	return out
}

func (t target) worstError(s skew) float64 {
	worst := 0.0
	for i, predicted := range s.hitRatios(t.sizes, nil) {
		worst = max(worst, math.Abs(predicted-t.hits[i]))
	}
	return worst
}

// split divides the hottest partition so as to minimise the area between the
// curves, on a logarithmic axis and with more weight on the larger sizes.
func (t target) split(s skew) skew {
	whole := s[len(s)-1]
	hotShare, hotPages := t.startingValues(s)
	out := append(slices.Clone(s), partition{})
	cold, hot := &out[len(out)-2], &out[len(out)-1]
	var predicted []float64
	odds := min(max(hotShare*t.refs/whole.refs, 0.05), 0.95)
	odds /= 1 - odds
	minimize([]float64{odds, hotPages, max(whole.pages-hotPages, whole.pages/2)}, func(x []float64) float64 {
		*hot = partition{refs: whole.refs * x[0] / (1 + x[0]), pages: x[1]}
		*cold = partition{refs: whole.refs / (1 + x[0]), pages: x[2]}
		predicted = out.hitRatios(t.sizes, predicted)
		area := 0.0
		for i, p := range predicted {
			area += float64(i+1) * max(t.hits[i]-p, overshootWeight*(p-t.hits[i]-aim), 0)
		}
		return area
	})
	return out
}

// startingValues guesses the hot part of the next split. The tangent at the
// largest size that s does not explain meets the axis at the share of the pages
// that are resident by then, and they fit in the first size that hits as often.
func (t target) startingValues(s skew) (share, pages float64) {
	predicted := s.hitRatios(t.sizes, nil)
	at := len(t.sizes) - 1
	for at > 1 && t.hits[at]-predicted[at] <= accuracy {
		at--
	}
	slope := (t.hits[at] - t.hits[at-1]) / (t.sizes[at] - t.sizes[at-1])
	share = t.hits[at] - slope*t.sizes[at]
	reached, _ := slices.BinarySearch(t.hits[:at], share)
	return share, min(t.sizes[reached], s[len(s)-1].pages/2)
}

// polish returns s with all of its values adjusted together.
func (t target) polish(s skew) skew {
	out := slices.Clone(s)
	var start, predicted []float64
	for _, p := range s {
		start = append(start, p.refs, p.refs/p.pages)
	}
	minimize(start, func(x []float64) float64 {
		sum := 0.0
		for i := range out {
			sum += x[2*i]
		}
		for i := range out {
			refs := x[2*i] * t.refs / sum
			out[i] = partition{refs: refs, pages: refs / x[2*i+1]}
		}
		predicted = out.hitRatios(t.sizes, predicted)
		squares := 0.0
		for i, p := range predicted {
			squares += (p - t.hits[i]) * (p - t.hits[i])
		}
		return squares
	})
	return out
}

// minimize searches positive values for the least cost by the pattern search of
// Hooke and Jeeves, in factors rather than steps. Its last call of cost is with
// the best values.
func minimize(best []float64, cost func([]float64) float64) {
	const maxSweeps, limit = 100, 1e12 // the limit keeps the model's arithmetic finite
	least := cost(best)
	x, previous := slices.Clone(best), slices.Clone(best)
	scale := func(value, factor float64) float64 { return min(max(value*factor, 1/limit), limit) }
	for sweep, factor := 0, 2.0; sweep < maxSweeps && factor > 1.002; sweep++ {
		for i := range x {
			x[i] = scale(best[i], best[i]/previous[i]) // the last move again
		}
		reached := cost(x)
		for i, old := range x {
			kept := old
			for _, x[i] = range [...]float64{scale(old, factor), scale(old, 1/factor)} {
				if c := cost(x); c < reached {
					reached, kept = c, x[i]
					break
				}
			}
			x[i] = kept
		}
		atRest := slices.Equal(previous, best)
		copy(previous, best)
		if reached < least*(1-1e-3) {
			least = reached
			copy(best, x)
		} else if atRest {
			factor = math.Sqrt(factor)
		}
	}
	cost(best)
}

// sharesOf returns which share of each partition's references the given ones
// are, such that the model gives their measured misses (after section 3.3).
// Misses are linear in the shares, so bounded least squares finds them.
func (s skew) sharesOf(some curve, sizes []float64) []float64 {
	// Without a cache every reference misses. That row fixes their total.
	rows, wanted := make([][]float64, len(sizes)+1), []float64{some.misses(0)}
	total := 0.0
	for _, p := range s {
		rows[0] = append(rows[0], p.refs)
		total += p.refs
	}
	for i, size := range sizes {
		age := s.ageAt(size, 0)
		for _, p := range s {
			rows[i+1] = append(rows[i+1], p.refs*(1-p.hitRatio(age, 1)))
		}
		wanted = append(wanted, some.misses(size))
	}
	shares := slices.Repeat([]float64{wanted[0] / total}, len(s))
	for range 500 {
		for i := range s {
			gradient, curvature := 0.0, 0.0
			for j, row := range rows {
				residual := wanted[j]
				for k, share := range shares {
					residual -= row[k] * share
				}
				gradient += row[i] * residual
				curvature += row[i] * row[i]
			}
			shares[i] = min(max(shares[i]+gradient/curvature, 0), 1)
		}
	}
	return shares
}
