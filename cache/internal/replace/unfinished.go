package replace

// maxUnfinished is the runs of small requests that can be under way at once.
const maxUnfinished = 8

// unfinished holds the pages in which the latest requests ended. The next small
// read or append wants the rest, and evicting the newest page of a run would
// make each of them a miss. A policy that does not resist scans keeps its own order.
type unfinished struct {
	slots [maxUnfinished]int32
	next  int
	can   func(slot int32) bool // the caller's test, during an eviction
	spare func(slot int32) bool // that test, which also spares these pages
}

func (m *Manager) noteEnd(a *Access, slot int32, key uint64) {
	p := m.placeOf(slot)
	hold := a.reference.Pattern.InRun() && a.stopsIn(key) && (a.file.policy.resistsScans || m.passesBy(a))
	if hold && !p.unfinished {
		u := &m.unfinished
		if old := u.slots[u.next]; old != 0 {
			m.placeOf(old).unfinished = false
		}
		u.slots[u.next], u.next = slot, (u.next+1)%len(u.slots)
	}
	p.unfinished = hold
}

// sparingUnfinished returns a test that refuses these pages, and otherwise asks can.
func (m *Manager) sparingUnfinished(can func(slot int32) bool) func(slot int32) bool {
	u := &m.unfinished
	if u.can = can; u.spare == nil { // made once, so that an eviction allocates nothing
		u.spare = func(slot int32) bool { return !m.placeOf(slot).unfinished && u.can(slot) }
	}
	return u.spare
}
