package replace

import (
	"math"

	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/policy"
)

// This file turns feedback into records, and records into targets.

const (
	// An epoch is a quarter as many page references as the pool holds pages. It is
	// at least minEpoch, and more for each monitor, to pay for the work at its end.
	epochsPerPool             = 4
	minEpoch, epochPerMonitor = 512, 32
	// The targets are also renewed once this part of the pool has been evicted. Until
	// then, a file that has outgrown its target replaces its own pages.
	movedFraction = 32
	// The stacks' counts fade over this many pools' worth of references: enough to
	// see a loop of a few pools come round.
	memoryPools = 6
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

type allocator struct {
	rule                 rule
	epoch                uint32
	epochStart, epochEnd uint32
	references           float64 // of all files, fading as the stacks do

	allocatedIn uint64 // the eviction

	activity         activity
	monitors         [maxMonitors]monitor
	takeoverActivity uint32 // the least that may win a monitor
	poolStack        *fcm.Stack

	// Work space, kept so that an epoch allocates nothing.
	active  []*monitor
	demands []*fcm.Demand
	records []fcm.Record
	targets []int
	curve   fcm.Curve
	filling *fcm.Demand
	addGain func(pages, gain float32) // adds to filling
}

func (m *Manager) initAllocator(r rule) {
	m.rule, m.epochEnd = r, minEpoch
	m.poolStack = m.newStack(poolSamples)
	m.monitors[0] = m.newMonitor(nil)
	m.addGain = func(pages, gain float32) { m.filling.Add(pages, gain*float32(m.references)) }
}

func (m *Manager) transientShare() int { return max(1, m.capacity/transientFraction) }

func (m *Manager) endEpoch() {
	length := m.now - m.epochStart
	m.references += float64(length)
	m.allocate()

	keep := math.Exp(-float64(length) / float64(memoryPools*max(m.capacity, epochsPerPool*minEpoch)))
	m.references *= keep
	for i := range m.monitors {
		if mon := &m.monitors[i]; mon.stack != nil {
			mon.stack.Age(keep)
			mon.stack.SetReach(stackReach * m.config.Frames)
			mon.used, mon.inherited = false, max(0, mon.inherited-int(length))
		}
	}
	for _, a := range m.accounts {
		a.advised *= keep
	}
	m.poolStack.Age(keep)
	m.poolStack.SetReach(stackReach * m.config.Frames)
	m.dropEmptyPartitions()

	m.epoch++
	m.takeoverActivity = 0
	m.epochStart = m.now
	m.epochEnd = m.now + uint32(max(minEpoch+epochPerMonitor*len(m.active), m.resident/epochsPerPool))
}

// renewTargets comes before each eviction, and keeps the targets up to date between two epochs.
func (m *Manager) renewTargets(candidates []*partition, needy *File, need policy.Need) {
	moved := int(m.evictions - m.allocatedIn)
	switch {
	case m.behindLRU:
		m.followLRU(candidates, needy, need)
	case m.rule == byThreshold && moved > max(m.capacity/movedFraction, epochPerMonitor*len(m.active)) && needy != nil && !needy.advised:
		m.allocate()
	}
}

// allocate renews the records, and sets every target from them. A target only
// says who gives up a frame when one is needed, so no frame stands idle.
func (m *Manager) allocate() {
	m.active, m.allocatedIn = m.active[:0], m.evictions
	for i := range m.monitors {
		mon := &m.monitors[i]
		if mon.inherited > 0 && mon.stack.Length() > inheritedPasses*mon.file.record.Critical {
			mon.inherited = 0
		}
		if mon.stack != nil && (mon.stack.Length() > 0 || mon.inherited > 0 || m.accountOfMonitor(mon).resident > 0) {
			m.active = append(m.active, mon)
		}
	}
	advised := 0
	for _, a := range m.accounts {
		a.advised = min(a.advised, float64(a.resident))
		advised += int(a.advised)
	}
	frames := max(1, m.capacity-m.pinned-m.ahead.Len()-advised)
	if m.rule == byRatio {
		m.adaptRecords()
		m.targets = m.targetsByRatio(frames)
	} else {
		m.renewRecords(frames)
		m.targets = fcm.Targets(m.targets[:0], m.records, frames)
	}
	for _, a := range m.accounts {
		a.target = int(a.advised)
	}
	for i, mon := range m.active {
		mon.target = max(1, m.targets[i])
		m.accountOfMonitor(mon).target += mon.target
		if mon.file != nil {
			mon.file.record = m.records[i]
		}
		if mon.used {
			mon.busyRecord = m.records[i]
		}
	}
}

// renewRecords finds the marginal gain at which the frames run out, and measures
// each active monitor's record at that threshold.
func (m *Manager) renewRecords(frames int) {
	m.demands = m.demands[:0]
	for _, mon := range m.active {
		m.measureDemand(mon)
		m.demands = append(m.demands, mon.demand)
	}
	threshold := fcm.FindThreshold(m.demands, frames)
	m.records = m.records[:0]
	for _, mon := range m.active {
		record := mon.demand.Record(threshold, float64(m.capacity/gainFraction), mon.stack.Saturated())
		if mon.inherited > 0 {
			record = mon.file.record
		}
		m.records = append(m.records, record)
	}
}

// measureDemand takes a monitor's marginal gains from the best source it has.
func (m *Manager) measureDemand(mon *monitor) {
	*mon.demand = fcm.Demand{}
	owner := m.accountOfMonitor(mon)
	switch {
	case mon.inherited > 0:
		mon.demand.Add(float32(mon.file.record.Critical), float32(mon.file.record.Gain))
	// An estimator learns as pages age, so in a nearly empty pool it only guesses.
	case owner.policy.estimates && m.rule == byThreshold && 2*m.resident >= m.capacity:
		m.filling = mon.demand
		for _, part := range owner.partitions {
			part.estimator.Gains(false, m.addGain)
		}
	default:
		m.curve = mon.stack.Curve(m.curve, 0)
		mon.demand.AddCurve(m.curve)
	}
}

// targetOf is a file's target. Files that are measured together, or that share a
// pool without any target between them, have parts in proportion to their pages.
func (m *Manager) targetOf(f *File) int {
	owner := m.accountOf(f)
	switch {
	case owner.monitor != 0:
		return owner.target
	case owner.resident == 0:
		return 0
	}
	return min(owner.target, owner.resident) * min(int(f.resident), owner.resident) / owner.resident
}
