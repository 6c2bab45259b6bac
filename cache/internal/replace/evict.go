package replace

import (
	"math"

	"github.com/dbcachefs/dbcachefs/internal/workload/experiment"
	"github.com/dbcachefs/dbcachefs/policy"
)

// toleranceFraction is the part of its target that an account may lose to others.
// Targets are up to an epoch old, and come from gains that are known within 12%.
const toleranceFraction = 16

// Evict removes and returns the page that should leave, of those that can
// accepts. The needy file may be nil. A pinned page never leaves. Among the others:
//
//  1. Only the lowest priority that has a page to give is considered.
//  2. Pages that are passing through go first: those of a scan, those that were
//     read ahead in vain, and the rest of a request of which one page has left.
//  3. Otherwise the allocator names the account that is furthest over its target.
//  4. If that account's policy is an estimator, any other such account that would
//     lose less gives the frame instead, unless it is clearly below its target.
//     While the estimators are behind LRU, the one with the oldest page gives it,
//     whatever its target, unless a record from an earlier stay has set that.
//  5. The account's policy says which of its pages leaves.
//  6. If that finds nothing, a page that a small request has half read may leave,
//     and last of all the newest page in the prefetch buffer.
//
// So a file of the lowest priority still gets the frames for a request.
//
// A load on advice has no target yet, and must not displace itself. For it, step 3
// names the account with the most pages that advice did not load, step 4 takes the
// oldest page, and the donor's target shrinks with each frame.
func (m *Manager) Evict(needy *File, can func(slot int32) bool) (int32, bool) {
	u := &m.unfinished
	if u.can = can; u.spare == nil {
		u.spare = func(slot int32) bool { return !m.placeOf(slot).unfinished && u.can(slot) }
	}
	need := policy.Need{Extent: 1, ByRecency: m.behindLRU, Can: u.spare}
	var wanting *account
	m.forAdvice = needy != nil && needy.advised
	if needy != nil {
		need.Scan, wanting = needy.scanning, needy.account
		need.ByRecency = need.ByRecency || m.forAdvice
	}
	if m.config.Prefetch && m.uses(experiment.Together) {
		need.Extent = m.ahead.LargestWindow() / 2
	}
	slot := m.evictFromPartitions(wanting, need)
	if slot == 0 {
		need.Can = can
		slot = m.evictFromPartitions(wanting, need)
	}
	if slot == 0 {
		var ok bool
		if slot, ok = m.ahead.Newest(can); !ok {
			return 0, false
		}
	}
	if donor := m.files.all[m.placeOf(slot).file].account; m.forAdvice && donor != nil && donor != wanting {
		donor.target = max(donor.target-1, 1)
	}
	m.Remove(slot)
	return slot, true
}

// evictFromPartitions is step 5. It returns 0 if no page can leave.
func (m *Manager) evictFromPartitions(wanting *account, need policy.Need) int32 {
	m.evictions++
	for {
		part := m.chooseDonor(wanting, need)
		if part == nil {
			return 0
		}
		if slot := part.policy.Evict(need); slot != 0 {
			m.count(part, m.table.Key(slot), -1)
			m.placeOf(slot).where, m.lastDonor = nowhere, part
			return slot
		}
		part.triedIn = m.evictions
	}
}

// candidates is the best partition so far for each of steps 2 to 4.
type candidates struct {
	passing, furthest, cheapest *partition
	passingLoss, cheapestLoss   float32
	excess                      int
}

// onlyPartition saves the search where there is one file, as under SQLite.
func (m *Manager) onlyPartition() *partition {
	if part := m.lastDonor; part != nil && part.resident > 0 && part.resident == m.resident-m.pinned-m.ahead.Len() {
		return part
	}
	return nil
}

// chooseDonor is steps 1 to 4.
func (m *Manager) chooseDonor(wanting *account, need policy.Need) *partition {
	if part := m.onlyPartition(); part != nil && part.triedIn != m.evictions {
		return part
	}
	var c candidates
	for _, part := range m.occupied {
		if part.triedIn == m.evictions || c.furthest != nil && part.priority > c.furthest.priority {
			continue
		}
		var loss float32
		if part.estimator != nil {
			var ok bool
			if loss, ok = part.estimator.NextLoss(need); !ok {
				continue
			}
		}
		if c.furthest != nil && part.priority < c.furthest.priority {
			c = candidates{}
		}
		owner := part.account
		if owner == &m.scanned {
			loss = -math.MaxFloat32
		}
		if loss < c.passingLoss || loss < 0 && loss == c.passingLoss && owner == wanting {
			c.passing, c.passingLoss = part, loss
		}
		excess := owner.resident - owner.target
		if m.forAdvice {
			excess = owner.resident - int(owner.advised)
		} else if owner == wanting {
			excess++
		}
		if c.furthest == nil || excess > c.excess {
			c.furthest, c.excess = part, excess
		}
		if part.estimator != nil && (c.cheapest == nil || loss < c.cheapestLoss) && (excess > -m.tolerance(owner) || need.ByRecency && !m.inherits(owner)) {
			c.cheapest, c.cheapestLoss = part, loss
		}
	}
	switch {
	case c.passing != nil:
		return c.passing
	case c.cheapest != nil && c.furthest.estimator != nil && m.rule != byRatio:
		return c.cheapest
	}
	return c.furthest
}

// tolerance is how far below its target an account may be pushed in step 4.
func (m *Manager) tolerance(a *account) int { return a.target/toleranceFraction + m.transientShare() }
