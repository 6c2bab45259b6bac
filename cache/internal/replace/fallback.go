package replace

import (
	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/policy"
)

const (
	// allowance is the part by which the misses may exceed LRU's. In LRU order the
	// deficit shrinks at this rate, so the estimators get another try in the end.
	allowance = 0.02
	// The bounds of the deficit, in pools. Below minDeficit it may be chance. A lead
	// of maxLead carries an estimator over a change of phase, and more would hide
	// a lasting loss for long. maxDeficit bounds how long one mistake is paid for.
	minDeficit, maxLead, maxDeficit = 0.05, 0.25, 0.5
	// In a small pool, chance and short bursts alone move the deficit this far.
	smallPoolLead = 256
	// Where LRU seldom misses, even such a lead would excuse a large part of the misses.
	// So it is also at most what LRU misses in this many pools' worth of references.
	leadPools = 2
	// Once LRU has missed this many pools' worth with hardly a hit, as in a large
	// loop, nothing can do worse, and the deficit is dropped.
	thrashingPools = 2
)

// fallback compares the misses of estimating policies with those of LRU, and makes
// them evict in LRU order while they are behind.
//
// Pages that a hint has pinned or given a priority are left out. What they gain
// or lose is the user's choice.
type fallback struct {
	baseline *fcm.Baseline
	// deficit is the misses beyond LRU's and its allowance, or if negative the lead.
	deficit   float64
	behindLRU bool
	missRatio float64 // LRU's, which fades as the stacks do
	thrashing float64 // LRU's latest misses, less many for each of its hits
}

// judged reports whether a page in a partition takes part in the comparison.
func (m *Manager) judged(part *partition, key uint64) bool {
	return m.baseline.Follows(key) && part.estimator != nil && part.priority == hint.Normal
}

// compare notes a reference to a judged page.
func (m *Manager) compare(key uint64, ref *policy.Reference, hit bool) {
	lruHit := m.baseline.Reference(key)
	if ref.Wanted || ref.Write && !ref.Partial {
		return
	}
	cost := m.baseline.Weight()
	if ref.Cheap {
		cost *= policy.CheapCost
	}
	pool := float64(m.capacity)
	if !hit {
		m.deficit += cost
	}
	step := min(1, m.baseline.Weight()/(memoryPools*pool))
	m.missRatio -= step * m.missRatio
	if lruHit {
		m.thrashing = max(0, m.thrashing-cost/allowance)
	} else {
		m.missRatio += step
		m.deficit -= cost * (1 + allowance)
		m.thrashing = min(m.thrashing+cost, thrashingPools*pool)
	}
	lead := min(max(maxLead*pool, smallPoolLead), leadPools*pool*m.missRatio)
	m.deficit = min(max(m.deficit, -lead), maxDeficit*pool)
	switch {
	case m.thrashing == thrashingPools*pool:
		m.deficit, m.behindLRU = min(m.deficit, 0), false
	case m.behindLRU:
		m.behindLRU = m.deficit > 0
	default:
		m.behindLRU = m.deficit > minDeficit*pool && m.rule != byRatio
	}
}

// restartFallback samples the pool anew, for its present size.
func (m *Manager) restartFallback() {
	m.fallback = fallback{baseline: fcm.NewBaseline(m.config.Frames)}
	for slot := range m.places.Len() {
		if p := m.placeOf(slot); p.where == inPartition && m.judged(m.partitions.all[p.number], m.table.Key(slot)) {
			m.baseline.Count(1)
			m.baseline.Reference(m.table.Key(slot))
		}
	}
}

// followLRU sets the estimators' targets while they are behind.
// Under LRU a file gains a frame with each miss, and loses one when its page is the oldest.
// Targets that are an epoch old cannot follow that, so they move before each eviction. A
// target that a record from an earlier stay has set is left alone.
func (m *Manager) followLRU(candidates []*partition, needy *File, need policy.Need) {
	var oldest *account
	var least float32
	unused := 0 // of these accounts' targets together
	for _, part := range candidates {
		a := part.account
		if part.estimator == nil || m.monitors[a.monitor].inherited > 0 {
			continue
		}
		if loss, ok := part.estimator.NextLoss(need); ok && (oldest == nil || loss < least) {
			oldest, least = a, loss
		}
		target := a.resident
		if needy != nil && a == needy.account {
			target++
		}
		unused, a.target = unused+a.target-target, target
	}
	if oldest != nil {
		oldest.target += min(unused, -1)
	}
}
