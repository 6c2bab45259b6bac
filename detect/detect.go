// Package detect tells sequential, looping, repeated and random access apart,
// after the run detection of Dan, Yu and Chung (1995). It does no I/O and reads
// no clock.
//
// A request joins a run by its position, not by its thread, so several scanners
// may share a file and a scan may move between threads. A run that goes over
// ground which an earlier run covered is a loop. Loops are found from requests
// alone: what is resident or prefetched cannot hide one.
//
// A run of reads may also move backward. It is followed in mirrored page numbers,
// in which it moves forward, so one set of rules serves both directions.
package detect

import "math/bits"

// Pattern is a kind of access.
type Pattern uint8

// The patterns.
const (
	Random      Pattern = iota
	ReReference         // the pages of a recent request, again
	Sequential          // a run over new ground
	Looping             // a run over the ground of an earlier one
)

func (p Pattern) String() string {
	return [...]string{"random", "re-reference", "sequential", "looping"}[p]
}

// InRun reports whether the pattern is Sequential or Looping.
func (p Pattern) InRun() bool { return p >= Sequential }

// Request is one read or write, in pages.
type Request struct {
	File         uint64
	Stream       uint32 // the thread that asks, or 0
	First, Count int64
	Write        bool
	Partial      bool // it ends inside its last page
}

// Result describes a request, and the run that it started or joined.
type Result struct {
	Pattern Pattern
	// Run is below [MaxRuns], and the same for all requests of a run. Started
	// says that the number has just passed to a new run.
	Run     int
	Started bool
	// Backward says that the run moves towards the start of the file.
	Backward bool
	// Sparse says that the run skips too many pages to be worth reading ahead of.
	Sparse bool
	// Resumes says that the request begins with the rest of the page in which the
	// run last stopped. In a backward run, that is its last page.
	Resumes bool
	Length  int64 // pages of the run so far
	// LoopEnd is, if Looping, where the ground of the earlier pass ends: after its
	// last page, or if Backward, before its first.
	LoopEnd int64
}

// Mirror reflects a boundary between pages, so that a backward run moves forward:
// the pages [a, b) become [Mirror(b), Mirror(a)). It is its own inverse, and its
// results are positive for the pages of any file.
func Mirror(boundary int64) int64 { return 1<<62 - boundary }

const (
	// Files are hashed to sets, which bounds both memory and the search.
	setBits    = 5
	runsPerSet = 32 // the bits of a runSet

	// MaxRuns is how many runs a Detector follows at once.
	MaxRuns = runsPerSet << setBits
)

// Detector watches the requests to any number of files, in about 100 KiB. The
// zero value is ready. It is not safe for concurrent use.
type Detector struct{ sets [1 << setBits]set }

// runSet has a bit for each run of a set.
type runSet uint32

func (s runSet) first() int { return bits.TrailingZeros32(uint32(s)) % runsPerSet }

// firstIf is the set of the first run alone, or else empty. It compiles to no branch,
// which matters where the condition is too random for the processor to predict.
func (s runSet) firstIf(condition bool) runSet {
	first := s & -s
	if !condition {
		first = 0
	}
	return first
}

type set struct {
	now       uint64 // counts the set's requests
	live      runSet
	tentative runSet // live, but not established
	// These lie apart from the runs, so that a search reads few cache lines.
	fronts  [runsPerSet]int64  // where each run stands, in true page numbers
	streams [runsPerSet]uint32 // of each run's latest request
	detours [runsPerSet]uint8  // that stream's unrelated requests since then
	runs    [runsPerSet]run
	passes  passes
}

// Observe classifies a request, and remembers it.
func (d *Detector) Observe(r Request) Result {
	number := int(r.File * 0x9e3779b97f4a7c15 >> (64 - setBits))
	s := &d.sets[number]
	s.now++
	index, how := s.match(&r)
	u := &s.runs[index]
	if how == reverses {
		u.reverse()
		how = advances
	}
	result := Result{Run: number*runsPerSet + index, Resumes: how != unrelated && u.resumedBy(&r)}
	if how == unrelated || !u.extend(&r, how) {
		u.start(&r, s.now)
		result.Started = true
	}
	u.usedAt, u.partial = s.now, r.Partial
	s.fronts[index], s.streams[index], s.detours[index] = u.front(), r.Stream, 0
	s.live |= 1 << index
	s.tentative |= 1 << index
	if u.established() {
		s.tentative &^= 1 << index
	}
	result.Length, result.Backward, result.Sparse = u.next-u.first, u.backward, u.sparse
	switch {
	case how == repeats && (!result.Resumes || !u.established()):
		result.Pattern = ReReference
	case !u.established():
	case r.Write:
		result.Pattern = Sequential
	default:
		result.Pattern = Sequential
		if end, again := s.passes.cover(u, r.First); again {
			result.Pattern, result.LoopEnd = Looping, end
		}
	}
	return result
}

// match finds the longest run that a request belongs to, or else one to replace.
func (s *set) match(r *Request) (index int, how relation) {
	var best int32
	for left := s.near(r); left != 0; left &= left - 1 {
		i := left.first()
		u, sameStream := &s.runs[i], s.streams[i] == r.Stream
		if is := u.relate(r, sameStream); is != unrelated {
			if score := u.suits(r, is, sameStream); how == unrelated || score > best {
				index, how, best = i, is, score
			}
		}
	}
	if how == unrelated {
		index = s.vacancy(r.Stream)
	}
	return index, how
}

// near returns the runs that could reach a request.
func (s *set) near(r *Request) (runs runSet) {
	reach := (maxReach + 1) * r.Count
	from, width := r.First+reach, uint64(2*reach)
	for left := s.live; left != 0; left &= left - 1 {
		runs |= left.firstIf(uint64(from-s.fronts[left.first()]) <= width)
	}
	return runs
}

// vacancy picks the run to forget, for a request that belongs to none.
//
// Every random request starts a run. One that is not established ends when its
// stream has gone elsewhere a few times. So chance cannot build a run step by
// step, and a busy random reader holds too few to push out a slow scan's start.
func (s *set) vacancy(stream uint32) int {
	const (
		maxDetours   = 6   // leaves room for an index lookup between two steps of a scan
		graceForStep = 256 // requests that a run may sit idle, for each step it has made
	)
	var detoured, ended runSet
	for left := s.tentative; left != 0; left &= left - 1 {
		detoured |= left.firstIf(s.streams[left.first()] == stream)
	}
	for left := detoured; left != 0; left &= left - 1 {
		i := left.first()
		s.detours[i]++
		ended |= left.firstIf(s.detours[i] > maxDetours)
	}
	s.live &^= ended
	s.tentative &^= ended
	if vacant := ^s.live; vacant != 0 {
		return vacant.first()
	}
	weakest, weakestClaim := 0, ^uint64(0)
	for i := range s.runs {
		u := &s.runs[i]
		if claim := u.usedAt + graceForStep*uint64(u.steps); claim < weakestClaim {
			weakest, weakestClaim = i, claim
		}
	}
	return weakest
}
