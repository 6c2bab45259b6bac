package replace

// maxUnfinished is the runs of small requests that can be under way at once.
const maxUnfinished = 8

// unfinished holds the pages in which the latest requests ended. The next small
// read or append wants the rest, and evicting the newest page of a run would
// make each of them a miss. A policy that does not resist scans keeps its own order.
type unfinished struct {
	places *places
	slots  [maxUnfinished]int32
	next   int
	can    func(slot int32) bool // the caller's test, during an eviction
	spare  func(slot int32) bool // that test, which also spares these pages
}

func (u *unfinished) init(places *places) {
	u.places = places
	u.spare = func(slot int32) bool { return !places.At(slot).unfinished && u.can(slot) }
}

// noteEnd follows each use of a page in a partition.
func (u *unfinished) noteEnd(a *Access, slot int32, key uint64) {
	p := u.places.At(slot)
	hold := a.reference.Pattern.InRun() && a.stopsIn(key) && (a.file.policy.resistsScans || a.passesBy)
	if hold && !p.unfinished {
		if old := u.slots[u.next]; old != 0 {
			u.places.At(old).unfinished = false
		}
		u.slots[u.next], u.next = slot, (u.next+1)%len(u.slots)
	}
	p.unfinished = hold
}

// sparing returns a test that refuses these pages, and otherwise asks can. It allocates nothing.
func (u *unfinished) sparing(can func(slot int32) bool) func(slot int32) bool {
	u.can = can
	return u.spare
}
