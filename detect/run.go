package detect

const (
	// threshold is the requests that make a run: the paper's N_T. Large requests
	// need only fewestSteps, once they add up to thresholdPages, since they are
	// unlikely to line up by chance.
	threshold      = 10
	fewestSteps    = 3
	thresholdPages = 64
	// A run may skip, or take out of order, this many requests' worth of pages:
	// minReach at first, and up to maxReach as it proves itself.
	minReach, maxReach = 2, 32
)

// run is a series of requests that move forward through a file.
type run struct {
	next    int64 // the page after the furthest one
	first   int64
	last    int64 // where the latest request began
	file    uint64
	born    uint64 // the set's time, which also identifies the run
	usedAt  uint64
	skipped int64 // half pages; each page read in order forgives one
	steps   int32 // 0 if the run has ended
	stream  uint32
	detours uint8 // its stream's unrelated requests since it was last used
	write   bool
	partial bool
}

// relation is how a request lies to a run.
type relation uint8

const (
	unrelated relation = iota
	repeats            // within the latest request
	straggles          // in a gap that the run has left
	advances
)

func newRun(r *Request, now uint64) run {
	return run{file: r.File, write: r.Write, first: r.First, last: r.First, next: r.First + r.Count, born: now, steps: 1}
}

func (u *run) established() bool {
	return u.steps >= threshold || u.steps >= fewestSteps && u.next-u.first >= thresholdPages
}

func (u *run) reach(r *Request) int64 {
	return min(max(minReach*r.Count, (u.next-u.first)/6), maxReach*r.Count)
}

func (u *run) relate(r *Request) relation {
	switch {
	case u.steps == 0 || u.file != r.File || u.write != r.Write || r.First > u.next+u.reach(r):
		return unrelated
	case r.First > u.next && r.Stream != u.stream && !u.established():
		return unrelated // in a small, busy file, near misses are common
	case r.First >= u.last && r.First+r.Count > u.next:
		return advances
	case r.First >= u.last:
		return repeats
	case u.skipped > 0 && r.First >= max(u.first, u.next-u.reach(r)):
		return straggles
	}
	return unrelated
}

// suits scores a run that a request is related to. An exact continuation beats
// a near one, which keeps apart two scanners that are close together.
func (u *run) suits(r *Request, how relation) int32 {
	score := 2 * min(u.steps, threshold)
	if u.stream == r.Stream {
		score++
	}
	if how == advances && r.First <= u.next {
		score += 2 * threshold
	}
	return score
}

// extend adds a related request, and reports whether the run is still dense
// enough to be one.
func (u *run) extend(r *Request, how relation) bool {
	switch how {
	case straggles:
		u.skipped = max(0, u.skipped-2*r.Count)
	case advances:
		u.skipped = max(0, u.skipped+2*max(0, r.First-u.next)-r.Count)
		if u.skipped > 2*u.reach(r) {
			return false
		}
		u.last, u.next = r.First, r.First+r.Count
		u.steps = min(u.steps+1, threshold)
	}
	return true
}
