package replace

import (
	"cmp"
	"math"
	"slices"

	"github.com/dbcachefs/dbcachefs/policy"
)

type accountKey struct {
	policy string
	seat   uint8 // 0 for the account that files share
}

// account is what the allocator gives frames to.
type account struct {
	accountKey
	resident, quota int
	latest          *partition // saves a lookup for each new page
}

type partitionKey struct {
	account  *account // nil for scanned pages
	priority uint8
}

// partition holds pages that compete on equal terms.
type partition struct {
	partitionKey
	policy   policy.Policy
	number   int32
	resident int
	triedIn  uint64 // the eviction in which it last had nothing to give
}

func (p *partition) scanned() bool { return p.account == nil }

func (p *partition) count(pages int) {
	if p.resident += pages; !p.scanned() {
		p.account.resident += pages
	}
}

// sharesOneOrder reports whether a policy compares pages across files itself.
// Quotas would only overrule it.
func sharesOneOrder(name string) bool { return name == "auto" || name == "level" || name == "priority" }

func (m *Manager) accountOf(f *File) *account {
	if f.account == nil {
		key := accountKey{policy: f.policy}
		if m.byRecords() || m.config.Allocator == "auto" && !sharesOneOrder(f.policy) {
			key.seat = f.seat
		}
		f.account = m.accountFor(key)
	}
	return f.account
}

func (m *Manager) accountFor(key accountKey) *account {
	a := m.accounts[key]
	if a == nil {
		a = &account{accountKey: key, quota: m.transientShare()}
		m.accounts[key] = a
	}
	return a
}

func (m *Manager) partitionFor(owner *account, priority uint8) *partition {
	if owner != nil && owner.latest != nil && owner.latest.priority == priority {
		return owner.latest
	}
	key := partitionKey{owner, priority}
	part := m.byKey[key]
	if part == nil {
		name := "mru" // keeps the start of a scan, in case it turns out to be a loop
		if owner != nil {
			name = owner.policy
		}
		factory, _ := policy.Lookup(name) // checked when the name was given
		part = &partition{partitionKey: key, policy: factory(m.table)}
		part.number = m.partitions.add(part)
		m.byKey[key] = part
	}
	if owner != nil {
		owner.latest = part
	}
	return part
}

// dropEmptyPartitions keeps the search for a victim short. The last few stay, so
// that a steady load allocates nothing.
func (m *Manager) dropEmptyPartitions() {
	for _, part := range m.partitions.all {
		if part != nil && part.resident == 0 && len(m.byKey) > 8 {
			if !part.scanned() {
				part.account.latest = nil
			}
			delete(m.byKey, part.partitionKey)
			m.partitions.remove(part.number)
		}
	}
}

// Evict removes and returns the page that should leave, of those that can
// accepts. The needy file may be nil. Any page but a pinned one may be chosen in
// the end, so a file of the lowest priority still gets the frames for a request.
func (m *Manager) Evict(needy *File, can func(slot int32) bool) (int32, bool) {
	u := &m.unfinished
	if u.can = can; u.spare == nil {
		u.spare = func(slot int32) bool { return !m.placeOf(slot).unfinished && u.can(slot) }
	}
	need := policy.Need{Scan: needy != nil && needy.scanning, Extent: 1, Can: u.spare}
	if m.config.Prefetch && m.uses(Together) {
		need.Extent = m.ahead.LargestWindow() / 2
	}
	slot := m.evictFromPartitions(needy, need)
	if slot == 0 {
		need.Can = can
		slot = m.evictFromPartitions(needy, need)
	}
	if slot == 0 {
		var ok bool
		if slot, ok = m.ahead.Newest(can); !ok {
			return 0, false
		}
	}
	m.Remove(slot)
	return slot, true
}

func (m *Manager) evictFromPartitions(needy *File, need policy.Need) int32 {
	m.evictions++
	var wanting *account
	if needy != nil {
		wanting = needy.account
	}
	for {
		var chosen *partition
		var chosenExcess int
		for _, part := range m.partitions.all {
			if part == nil || part.resident == 0 || part.triedIn == m.evictions {
				continue
			}
			excess := part.excess(wanting, need.Scan)
			if chosen == nil || part.priority < chosen.priority || part.priority == chosen.priority && excess > chosenExcess {
				chosen, chosenExcess = part, excess
			}
		}
		if chosen == nil {
			return 0
		}
		if slot := chosen.policy.Evict(need); slot != 0 {
			chosen.count(-1)
			m.placeOf(slot).where = nowhere
			return slot
		}
		chosen.triedIn = m.evictions
	}
}

// excess is how far a partition's account would be over its quota once the
// wanting account has its frame.
func (p *partition) excess(wanting *account, forScan bool) int {
	if p.scanned() {
		return math.MaxInt
	}
	excess := p.account.resident - p.account.quota
	if p.account == wanting {
		excess++
		if forScan && wanting.policy == "auto" && p.resident > 2*maxUnfinished {
			return math.MaxInt - 1 // its scanned pages are in here
		}
	}
	return excess
}

// Hottest yields the pages in partitions and the pinned ones, roughly the most
// valuable first.
func (m *Manager) Hottest(yield func(slot int32) bool) {
	for slot := range int32(len(m.places) * chunkSlots) {
		if m.placeOf(slot).where == pinned && !yield(slot) {
			return
		}
	}
	parts := slices.DeleteFunc(slices.Clone(m.partitions.all), func(p *partition) bool { return p == nil })
	slices.SortStableFunc(parts, func(a, b *partition) int { return cmp.Compare(b.priority, a.priority) })
	for _, part := range parts {
		for slot := range part.policy.Pages() {
			if !yield(slot) {
				return
			}
		}
	}
}
