package replace

import (
	"math"

	"github.com/dbcachefs/dbcachefs/policy"
)

// Evict removes and returns the page that should leave, of those that can accepts. The
// needy file may be nil. The targets pick the file, and the file's policy picks the page.
// A pinned page never leaves.
func (m *Manager) Evict(needy *File, can func(slot int32) bool) (slot int32, ok bool) {
	need := m.needOf(needy, can)
	for m.evictions++; slot == 0; {
		// 1. Only the lowest priority that has a page to give is considered.
		candidates := m.accounts.lowestPriority(m.evictions)
		if len(candidates) == 0 {
			break
		}
		// 2. Pages that are only passing through go first: those of a scan, those that were
		// read ahead in vain, and the rest of a request of which one page has left.
		donor := m.passingThrough(candidates, needy, need)
		// 3. Otherwise the frame comes from the account that is furthest over its target.
		if donor == nil {
			m.renewTargets(candidates, needy, need)
			donor = furthestOverTarget(candidates, needy)
		}
		// 4. The donor's policy names the page. If none can leave, the search goes on without it.
		if slot = donor.policy.Evict(need); slot == 0 {
			donor.triedIn = m.evictions
			continue
		}
		m.count(donor, slot, -1)
		m.places.At(slot).where, m.lastDonor = nowhere, donor
	}
	// 5. Last comes a page that a run is about to read: one that a small request has half
	// read, or else the newest in the prefetch buffer.
	if slot == 0 {
		if slot, ok = m.lastResort(can); !ok {
			return 0, false
		}
	}
	m.Remove(slot)
	return slot, true
}

func (m *Manager) needOf(needy *File, can func(slot int32) bool) policy.Need {
	need := policy.Need{Extent: 1, ByRecency: m.fallback.behindLRU, Can: m.unfinished.sparing(can)}
	if needy != nil {
		// A load on advice must not displace itself, whatever its pages seem to be worth.
		need.Scan, need.ByRecency = needy.scanning, need.ByRecency || needy.advised
	}
	if m.config.Prefetch {
		need.Extent = m.planner.buffer.LargestWindow() / 2
	}
	return need
}

// passingThrough returns a candidate with a page that is not worth keeping, if there is one.
func (m *Manager) passingThrough(candidates []*partition, needy *File, need policy.Need) (donor *partition) {
	var least float32
	for _, part := range candidates {
		if part.account == &m.accounts.scanned || len(candidates) == 1 {
			return part
		}
		if part.estimator == nil || !need.Scan && part != m.lastDonor {
			continue
		}
		loss, ok := part.estimator.NextLoss(need)
		if ok && (loss < least || loss < 0 && loss == least && needy != nil && part.account == needy.account) {
			donor, least = part, loss
		}
	}
	return donor
}

// renewTargets keeps the targets up to date between two epochs.
func (m *Manager) renewTargets(candidates []*partition, needy *File, need policy.Need) {
	switch {
	case m.fallback.behindLRU:
		m.allocator.followLRU(candidates, needy, need)
	case needy != nil && !needy.advised && m.allocator.outdated(int(m.evictions-m.allocatedIn)):
		m.allocate()
	}
}

func (m *Manager) allocate() {
	m.allocatedIn = m.evictions
	m.allocator.allocate(m.planner.buffer.Len())
}

// furthestOverTarget counts the frame that the needy file is about to take as its own.
//
// A load on advice has no feedback to win a target by. So once nobody is over a target,
// it takes its frames from the account with the most pages that advice did not load.
func furthestOverTarget(candidates []*partition, needy *File) (donor *partition) {
	most := math.MinInt
	for _, part := range candidates {
		owner := part.account
		excess := owner.resident - owner.target
		switch {
		case needy == nil:
		case needy.advised && excess <= 0:
			excess = owner.resident - int(owner.advised) - math.MaxInt32
		case !needy.advised && owner == needy.account:
			excess++
		}
		if excess > most {
			donor, most = part, excess
		}
	}
	if owner := donor.account; needy != nil && needy.advised && owner != needy.account {
		owner.target = max(min(owner.target, owner.resident-1), 1) // or it would take the frame back
	}
	return donor
}

func (m *Manager) lastResort(can func(slot int32) bool) (slot int32, ok bool) {
	for _, slot := range m.unfinished.slots {
		if slot != 0 && m.places.At(slot).where == inPartition && can(slot) {
			return slot, true
		}
	}
	return m.planner.buffer.Newest(can)
}
