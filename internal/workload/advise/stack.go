package advise

import (
	"math"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

// firstTouch is the distance of a reference that no cache could have served.
const firstTouch = math.MaxInt32

type pageKey struct{ file, page int64 }

func keyOf(ref sample.Ref) pageKey { return pageKey{int64(ref.File), ref.Page} }

// stackDistances returns, for each reference, the least number of frames with
// which LRU would have hit (Mattson et al. 1970), and the number of distinct pages.
func stackDistances(refs []sample.Ref) (distances []int32, pages int) {
	latest := map[pageKey]int{}
	// A Fenwick tree over time, with a mark at each page's latest reference.
	marks := make([]int32, len(refs)+1)
	mark := func(at int, change int32) {
		for ; at < len(marks); at += at & -at {
			marks[at] += change
		}
	}
	distances = make([]int32, len(refs))
	for i, ref := range refs {
		k := keyOf(ref)
		distances[i] = firstTouch
		if before, seen := latest[k]; seen {
			distances[i] = int32(len(latest))
			for at := before - 1; at > 0; at &= at - 1 {
				distances[i] -= marks[at]
			}
			mark(before, -1)
		}
		latest[k] = i + 1
		mark(i+1, 1)
	}
	return distances, len(latest)
}

// A curve is the measured LRU behaviour of some references: their stack
// distances, in rising order.
type curve []int32

// curveOf picks a curve out of the result of stackDistances.
func curveOf(refs []sample.Ref, distances []int32, wanted func(sample.Ref) bool) curve {
	var c curve
	for i, ref := range refs {
		if wanted(ref) {
			c = append(c, distances[i])
		}
	}
	slices.Sort(c)
	return c
}

// misses counts the references that miss in a cache of the given size.
func (c curve) misses(pages float64) float64 {
	hits, _ := slices.BinarySearch(c, int32(min(math.Round(pages)+1, firstTouch)))
	return float64(len(c) - hits)
}

func anyRef(sample.Ref) bool          { return true }
func isRead(ref sample.Ref) bool      { return ref.Details&sample.Write == 0 }
func isRandom(ref sample.Ref) bool    { return ref.Class == sample.Random }
func isInRun(ref sample.Ref) bool     { return ref.Class == sample.Sequential }
func isRandomRead(r sample.Ref) bool  { return isRandom(r) && isRead(r) }
func isRandomWrite(r sample.Ref) bool { return isRandom(r) && !isRead(r) }

// geometric returns n sizes from low to high, in equal ratios.
func geometric(low, high float64, n int) []float64 {
	sizes := make([]float64, n)
	for i := range sizes {
		sizes[i] = low * math.Pow(high/low, float64(i)/float64(n-1))
	}
	return sizes
}
