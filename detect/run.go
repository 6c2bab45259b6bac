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
	// A run of reads goes on while it reads one page in three, as a bitmap scan or
	// a walk over one of two interleaved tables does. Below two in three it is sparse.
	thinForgiveness = 4
)

// run is a series of requests that move one way through a file. Its page numbers
// are mirrored if it moves backward.
type run struct {
	next   int64 // the page after the furthest one
	first  int64
	last   int64 // where the latest request began
	file   uint64
	born   uint64 // the set's time, which also identifies the run
	usedAt uint64
	// Both count the pages that the run has jumped over, in halves. Each page that
	// it reads takes one off skipped, and thinForgiveness off thinness.
	skipped, thinness int64
	steps             int32
	write             bool
	partial           bool
	sparse            bool
	backward          bool
}

// relation is how a request lies to a run.
type relation uint8

const (
	unrelated relation = iota
	repeats            // within the latest request
	straggles          // in a gap that the run has left
	advances
	reverses // reads the pages just before a run of one request
)

func (u *run) start(r *Request, now uint64) {
	*u = run{file: r.File, write: r.Write, first: r.First, last: r.First, next: r.First + r.Count, born: now, steps: 1}
}

// reverse turns a run of one request into a backward run.
func (u *run) reverse() {
	u.first, u.next, u.backward = Mirror(u.next), Mirror(u.first), true
	u.last = u.first
}

// position is where a request begins, in the run's page numbers.
func (u *run) position(r *Request) int64 {
	if u.backward {
		return Mirror(r.First + r.Count)
	}
	return r.First
}

// front is the boundary that the run has reached, in true page numbers.
func (u *run) front() int64 {
	if u.backward {
		return Mirror(u.next)
	}
	return u.next
}

// ground is the pages that the run has covered, in true page numbers.
func (u *run) ground() (first, end int64) {
	if u.backward {
		return Mirror(u.next), Mirror(u.first)
	}
	return u.first, u.next
}

// resumedBy reports whether a request and the run's latest meet inside a page.
func (u *run) resumedBy(r *Request) bool {
	split := u.partial
	if u.backward {
		split = r.Partial
	}
	return split && u.position(r) == u.next-1
}

func (u *run) established() bool {
	return u.steps >= threshold || u.steps >= fewestSteps && u.next-u.first >= thresholdPages
}

func (u *run) reach(r *Request) int64 {
	return min(max(minReach*r.Count, (u.next-u.first)/6), maxReach*r.Count)
}

func (u *run) relate(r *Request, sameStream bool) relation {
	at := u.position(r)
	switch {
	case u.file != r.File || u.write != r.Write || at > u.next+u.reach(r):
		return unrelated
	case at > u.next && !sameStream && !u.established():
		return unrelated // in a small, busy file, near misses are common
	case at >= u.last && at+r.Count > u.next:
		return advances
	case at >= u.last:
		return repeats
	case u.skipped > 0 && !u.sparse && at >= max(u.first, u.next-u.reach(r)):
		return straggles
	case u.steps == 1 && !r.Write && (at+r.Count == u.first || r.Partial && at+r.Count == u.first+1):
		return reverses
	}
	return unrelated
}

// suits scores a run that a request is related to. An exact continuation beats
// a near one, which keeps apart two scanners that are close together.
func (u *run) suits(r *Request, how relation, sameStream bool) int32 {
	if how == reverses {
		return 0 // any run that is under way has the better claim
	}
	score := 2 * min(u.steps, threshold)
	if sameStream {
		score++
	}
	if how == advances && u.position(r) <= u.next {
		score += 2 * threshold
	}
	return score
}

// extend adds a related request, and reports whether the run is still dense
// enough to be one.
func (u *run) extend(r *Request, how relation) bool {
	at := u.position(r)
	switch how {
	case straggles:
		u.skipped = max(0, u.skipped-2*r.Count)
		u.thinness = max(0, u.thinness-2*r.Count)
	case advances:
		gap, limit := 2*max(0, at-u.next), 2*u.reach(r)
		u.skipped = min(max(0, u.skipped+gap-r.Count), 2*limit)
		u.thinness = max(0, u.thinness+gap-thinForgiveness*r.Count)
		if u.sparse = u.skipped > limit; u.thinness > limit || u.sparse && u.write {
			return false
		}
		u.last, u.next = at, at+r.Count
		u.steps = min(u.steps+1, threshold)
	}
	return true
}
