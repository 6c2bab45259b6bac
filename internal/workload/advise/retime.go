package advise

import (
	"cmp"
	"iter"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// retimed returns the requests as they would come under the groups' loads, and
// their number. A file with more load is played faster, and starts over when it
// runs out. The result is cut off at about the recording's length.
func (a *analysis) retimed() (iter.Seq2[trace.Request, bool], int) {
	if len(a.Loads) == 0 {
		return a.requests, a.length
	}
	loadOf := func(r trace.Request) float64 { return a.groupOf[a.sampled[r.File]].load }
	length, loaded := float64(a.length), 0.0
	for r := range a.requests {
		loaded += loadOf(r)
	}
	end := length * min(1, length/loaded)

	type timed struct {
		trace.Request
		inRun bool
		at    float64
	}
	var all []timed
	position := 0.0
	for r, inRun := range a.requests {
		for own, load := position, loadOf(r); own < end*load; own += length {
			all = append(all, timed{r, inRun, own / load})
		}
		position++
	}
	slices.SortFunc(all, func(x, y timed) int { return cmp.Compare(x.at, y.at) })
	return func(yield func(trace.Request, bool) bool) {
		for _, t := range all {
			if !yield(t.Request, t.inRun) {
				return
			}
		}
	}, len(all)
}
