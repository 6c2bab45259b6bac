package replace

const maxUnfinished = 8

// unfinished holds the pages in which the latest requests ended. The next small
// read or append wants the rest, and evicting the newest page of a run would
// make each of them a miss. Policies other than auto are left to their own order.
type unfinished struct {
	slots [maxUnfinished]int32
	next  int
	can   func(slot int32) bool // the caller's test, during an eviction
	spare func(slot int32) bool // that test, which also spares these pages
}

func (m *Manager) noteEnd(a *Access, slot int32, key uint64) {
	p := m.placeOf(slot)
	hold := a.partial && key == a.lastKey && a.reference.Pattern.InRun() && (a.file.policy == "auto" || m.passesBy(a))
	if hold && !p.unfinished {
		u := &m.unfinished
		if old := u.slots[u.next]; old != 0 {
			m.placeOf(old).unfinished = false
		}
		u.slots[u.next], u.next = slot, (u.next+1)%len(u.slots)
	}
	p.unfinished = hold
}
