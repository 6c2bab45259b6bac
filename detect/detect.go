// Package detect tells sequential, looping, repeated and random access apart,
// after the run detection of Dan, Yu and Chung (1995). It does no I/O and reads
// no clock.
//
// A request joins a run by its position, not by its thread, so several scanners
// may share a file and a scan may move between threads. A run that goes over
// ground which an earlier run covered is a loop. Loops are found from requests
// alone: what is resident or prefetched cannot hide one.
package detect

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
	// Resumes says that the first page is the rest of a Partial request's last.
	Resumes bool
	Length  int64 // pages of the run so far
	LoopEnd int64 // if Looping, the page at which the earlier pass stopped
}

const (
	// Files are hashed to sets, which bounds both memory and the search.
	setBits    = 5
	runsPerSet = 32

	// MaxRuns is how many runs a Detector follows at once.
	MaxRuns = runsPerSet << setBits
)

// Detector watches the requests to any number of files, in about 100 KiB. The
// zero value is ready. It is not safe for concurrent use.
type Detector struct{ sets [1 << setBits]set }

type set struct {
	now    uint64 // counts the set's requests
	used   int    // runs
	runs   [runsPerSet]run
	passes passes
}

// Observe classifies a request, and remembers it.
func (d *Detector) Observe(r Request) Result {
	number := int(r.File * 0x9e3779b97f4a7c15 >> (64 - setBits))
	s := &d.sets[number]
	s.now++
	index, how := s.match(&r)
	u := &s.runs[index]
	result := Result{Run: number*runsPerSet + index, Resumes: how != unrelated && u.partial && r.First == u.next-1}
	if how == unrelated || !u.extend(&r, how) {
		*u, result.Started = newRun(&r, s.now), true
	}
	u.usedAt, u.stream, u.partial, u.detours = s.now, r.Stream, r.Partial, 0
	result.Length = u.next - u.first
	switch {
	case how == repeats && (!result.Resumes || !u.established()):
		result.Pattern = ReReference
	case !u.established():
	case r.Write:
		result.Pattern = Sequential
	default:
		result.Pattern = Sequential
		if result.LoopEnd = s.passes.cover(u, r.First); result.LoopEnd > 0 {
			result.Pattern = Looping
		}
	}
	return result
}

// match finds the longest run that a request belongs to, or else one to replace.
func (s *set) match(r *Request) (index int, how relation) {
	for i := range s.runs[:s.used] {
		u := &s.runs[i]
		if distance := r.First - u.next; distance > maxReach*r.Count || distance < -maxReach*r.Count {
			continue
		}
		if is := u.relate(r); is != unrelated && (how == unrelated || u.suits(r, is) > s.runs[index].suits(r, how)) {
			index, how = i, is
		}
	}
	if how == unrelated {
		index = s.vacancy(r.Stream)
	}
	return index, how
}

// vacancy picks the run to forget, for a request that belongs to none.
//
// Every random request starts a run. One that is not established ends when its
// stream has gone elsewhere a few times. So chance cannot build a run step by
// step, and a busy random reader holds too few to push out a slow scan's start.
func (s *set) vacancy(stream uint32) int {
	const (
		maxDetours   = 6
		graceForStep = 256 // requests that a run may sit idle, for each step it has made
	)
	weakest, weakestClaim := 0, ^uint64(0)
	for i := range s.runs[:s.used] {
		u := &s.runs[i]
		if u.stream == stream && u.steps > 0 && !u.established() {
			if u.detours++; u.detours > maxDetours {
				*u = run{}
			}
		}
		if claim := u.usedAt + graceForStep*uint64(u.steps); claim < weakestClaim {
			weakest, weakestClaim = i, claim
		}
	}
	if weakestClaim > 0 && s.used < runsPerSet {
		s.used++
		return s.used - 1
	}
	return weakest
}
