package advise

import (
	"cmp"
	"iter"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// A step is a request of a replay.
type step struct {
	trace.Request
	inRun bool // it is known to be part of a run
}

// A script is the requests that every replay makes. Its start fills a cache, and one of
// its tails shows that cache settled, as in a database that has been running.
type script struct {
	steps     iter.Seq[step]
	length    int
	fileSizes []int64
	reads     []int64 // pages, by file
	tails     [tailCount]tail
}

// The tails. A cache that fills late is judged by the shorter one.
const (
	lastHalf = iota
	lastQuarter
	tailCount
)

// A tail is the last part of a script's reads.
type tail struct {
	from  int     // its first step
	scale float64 // makes its counts stand for the whole length
}

// byTail has the groups' outcomes for each tail.
type byTail [tailCount]map[*group]outcome

// tailFor tells by which tail a size is judged.
func (a *analysis) tailFor(frames int) int {
	// A cache that has only just filled has yet to choose its pages.
	const turnover = 1.5
	if held := a.pagesHeld(frames); a.halfFootprint < min(turnover*held, 0.9*a.footprint) {
		return lastQuarter
	}
	return lastHalf
}

func (a *analysis) newScript() *script {
	s := &script{steps: a.retimed(), fileSizes: make([]int64, len(a.sampled)), reads: make([]int64, len(a.sampled))}
	pageSize := int64(a.sample.PageSize)
	pagesRead := func(r step) int64 {
		if r.Write {
			return 0
		}
		return (r.Offset+r.Length-1)/pageSize - r.Offset/pageSize + 1
	}
	for r := range a.steps {
		s.fileSizes[r.File] = max(s.fileSizes[r.File], r.Offset+r.Length)
	}
	var all, done int64
	for r := range s.steps {
		s.length++
		s.reads[r.File] += pagesRead(r)
		all += pagesRead(r)
	}
	n := 0
	for r := range s.steps {
		for i := range s.tails {
			if all-done > all>>(i+1) {
				s.tails[i] = tail{n, float64(all) / float64(all-done)}
			}
		}
		n, done = n+1, done+pagesRead(r)
	}
	return s
}

// retimed returns the requests as they would come under the groups' loads. A file with
// more load is played faster, and starts over when it runs out. The result is cut off at
// about the recording's length.
func (a *analysis) retimed() iter.Seq[step] {
	if len(a.Loads) == 0 {
		return a.steps
	}
	loadOf := func(r step) float64 { return a.groupOf[a.sampled[r.File]].load }
	length, loaded := 0.0, 0.0
	for r := range a.steps {
		length++
		loaded += loadOf(r)
	}
	end := length * min(1, length/loaded)

	type timed struct {
		step
		at float64
	}
	var all []timed
	position := 0.0
	for r := range a.steps {
		for own, load := position, loadOf(r); own < end*load; own += length {
			all = append(all, timed{r, own / load})
		}
		position++
	}
	slices.SortFunc(all, func(x, y timed) int { return cmp.Compare(x.at, y.at) })
	return func(yield func(step) bool) {
		for _, t := range all {
			if !yield(t.step) {
				return
			}
		}
	}
}
