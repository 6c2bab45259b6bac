package replace

import (
	"github.com/dbcachefs/dbcachefs/fcm"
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
	pool     *census
	baseline *fcm.Baseline
	sampled  int32 // the slots that have been looked at since the last restart
	never    bool  // it only keeps count
	// deficit is the misses beyond LRU's and its allowance, or if negative the lead.
	deficit   float64
	behindLRU bool
	missRatio float64 // LRU's, which fades as the stacks do
	thrashing float64 // LRU's latest misses, less many for each of its hits
}

// compare notes a reference to a judged page.
func (f *fallback) compare(key uint64, ref *policy.Reference, hit bool) {
	lruHit := f.baseline.Reference(key)
	if ref.Wanted || ref.Write && !ref.Partial {
		return
	}
	cost := f.baseline.Weight()
	if ref.Cheap {
		cost *= policy.CheapCost
	}
	pool := float64(f.pool.capacity)
	if !hit {
		f.deficit += cost
	}
	step := min(1, f.baseline.Weight()/(memoryPools*pool))
	f.missRatio -= step * f.missRatio
	if lruHit {
		f.thrashing = max(0, f.thrashing-cost/allowance)
	} else {
		f.missRatio += step
		f.deficit -= cost * (1 + allowance)
		f.thrashing = min(f.thrashing+cost, thrashingPools*pool)
	}
	lead := min(max(maxLead*pool, smallPoolLead), leadPools*pool*f.missRatio)
	f.deficit = min(max(f.deficit, -lead), maxDeficit*pool)
	switch {
	case f.thrashing == thrashingPools*pool:
		f.deficit, f.behindLRU = min(f.deficit, 0), false
	case f.behindLRU:
		f.behindLRU = f.deficit > 0
	default:
		f.behindLRU = f.deficit > minDeficit*pool && !f.never
	}
}
