package replace

import (
	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/policy"
)

// This file turns feedback into records, and records into targets.

const (
	// The targets are also renewed once this part of the pool has been evicted. Until
	// then, a file that has outgrown its target replaces its own pages.
	movedFraction = 32
	// A record from an earlier stay decides until the file has made two references
	// for each page of its critical size, and so has feedback of its own. If it
	// stays idle, the claim lapses after two pools' worth of references.
	inheritedPasses, inheritedPools = 2, 2
	// A gain is measured over at least this part of the pool. A few frames hold the
	// hottest pages of any file, and say nothing of the rest.
	gainFraction = 16
	// An account that the allocator has nothing for gets this part of the pool,
	// which lets it show what it would do with more.
	transientFraction = 256
)

// rule is how frames are shared. The names that users give are in Allocators.
type rule uint8

const (
	byThreshold rule = iota // auto: equal marginal gains
	onePool                 // global: only files with a policy of their own are set apart
	byRatio                 // mgr: the paper's marginal gain ratios
)

// allocator sets the accounts' targets from the monitors' feedback.
type allocator struct {
	pool     *census
	monitors *monitors
	accounts *accounts

	// Work space, kept so that an epoch allocates nothing.
	active  []*monitor
	demands []*fcm.Demand
	records []fcm.Record
	targets []int
	curve   fcm.Curve
	filling *fcm.Demand
	addGain func(pages, gain float32) // adds to filling
}

func (a *allocator) init(pool *census, monitors *monitors, accounts *accounts) {
	a.pool, a.monitors, a.accounts = pool, monitors, accounts
	a.addGain = func(pages, gain float32) { a.filling.Add(pages, gain*float32(monitors.references)) }
}

// outdated reports whether so many evictions call for new targets before the epoch ends.
func (a *allocator) outdated(evictions int) bool {
	return a.accounts.rule == byThreshold && evictions > max(a.pool.capacity/movedFraction, epochPerMonitor*len(a.active))
}

// allocate renews the records, and sets every target from them. A target only
// says who gives up a frame when one is needed, so no frame stands idle.
func (a *allocator) allocate(readAhead int) {
	a.active = a.active[:0]
	for i := range a.monitors.all {
		mon := &a.monitors.all[i]
		if mon.inherited > 0 && mon.stack.Length() > inheritedPasses*mon.file.record.Critical {
			mon.inherited = 0
		}
		if mon.stack != nil && (mon.stack.Length() > 0 || mon.inherited > 0 || a.accounts.ofMonitor(mon).resident > 0) {
			a.active = append(a.active, mon)
		}
	}
	advised := 0
	for _, owner := range a.accounts.byKey {
		owner.advised = min(owner.advised, float64(owner.resident))
		advised += int(owner.advised)
	}
	frames := max(1, a.pool.capacity-a.pool.pinned-readAhead-advised)
	if a.accounts.rule == byRatio {
		a.adaptRecords()
		a.targets = a.targetsByRatio(frames)
	} else {
		a.renewRecords(frames)
		a.targets = fcm.Targets(a.targets[:0], a.records, frames)
	}
	for _, owner := range a.accounts.byKey {
		owner.target = int(owner.advised)
	}
	for i, mon := range a.active {
		mon.target = max(1, a.targets[i])
		a.accounts.ofMonitor(mon).target += mon.target
		if mon.file != nil {
			mon.file.record = a.records[i]
		}
		if mon.used {
			mon.busyRecord = a.records[i]
		}
	}
}

// renewRecords finds the marginal gain at which the frames run out, and measures
// each active monitor's record at that threshold.
func (a *allocator) renewRecords(frames int) {
	a.demands = a.demands[:0]
	for _, mon := range a.active {
		a.measureDemand(mon)
		a.demands = append(a.demands, mon.demand)
	}
	threshold := fcm.FindThreshold(a.demands, frames)
	a.records = a.records[:0]
	for _, mon := range a.active {
		record := mon.demand.Record(threshold, float64(a.pool.capacity/gainFraction), mon.stack.Saturated())
		if mon.inherited > 0 {
			record = mon.file.record
		}
		a.records = append(a.records, record)
	}
}

// measureDemand takes a monitor's marginal gains from the best source it has.
func (a *allocator) measureDemand(mon *monitor) {
	*mon.demand = fcm.Demand{}
	owner := a.accounts.ofMonitor(mon)
	switch {
	case mon.inherited > 0:
		mon.demand.Add(float32(mon.file.record.Critical), float32(mon.file.record.Gain))
	// An estimator learns as pages age, so in a nearly empty pool it only guesses.
	case owner.policy.estimates && a.accounts.rule == byThreshold && 2*a.pool.resident >= a.pool.capacity:
		a.filling = mon.demand
		for _, part := range owner.partitions {
			part.estimator.Gains(false, a.addGain)
		}
	default:
		a.curve = mon.stack.Curve(a.curve, 0)
		mon.demand.AddCurve(a.curve)
	}
}

// followLRU sets the estimators' targets while they are behind.
// Under LRU a file gains a frame with each miss, and loses one when its page is the oldest.
// Targets that are an epoch old cannot follow that, so they move before each eviction. A
// target that a record from an earlier stay has set is left alone.
func (a *allocator) followLRU(candidates []*partition, needy *File, need policy.Need) {
	var oldest *account
	var least float32
	unused := 0 // of these accounts' targets together
	for _, part := range candidates {
		owner := part.account
		if part.estimator == nil || a.monitors.all[owner.monitor].inherited > 0 {
			continue
		}
		if loss, ok := part.estimator.NextLoss(need); ok && (oldest == nil || loss < least) {
			oldest, least = owner, loss
		}
		target := owner.resident
		if needy != nil && owner == needy.account {
			target++
		}
		unused, owner.target = unused+owner.target-target, target
	}
	if oldest != nil {
		oldest.target += min(unused, -1)
	}
}
