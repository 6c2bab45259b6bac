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

// A script is the requests that every replay makes. The first half of its reads fills a
// cache, and the second shows it settled, as in a database that has been running.
type script struct {
	steps     iter.Seq[step]
	length    int
	fileSizes []int64
	// reads are the pages that it reads of each file, and settledReads those of all in the second half.
	reads        []int64
	settledReads int64
	settledFrom  int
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
	for r := range s.steps {
		s.length++
		s.reads[r.File] += pagesRead(r)
		s.settledReads += pagesRead(r)
	}
	half := s.settledReads / 2
	for r := range s.steps {
		if s.settledReads-pagesRead(r) <= half {
			break
		}
		s.settledReads -= pagesRead(r)
		s.settledFrom++
	}
	return s
}

// settledScale makes counts of the second half stand for the whole length.
func (s *script) settledScale() float64 {
	var reads int64
	for _, n := range s.reads {
		reads += n
	}
	return float64(reads) / float64(max(1, s.settledReads))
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
