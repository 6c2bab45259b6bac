package replace

import (
	"math"

	"github.com/dbcachefs/dbcachefs/fcm"
)

// This file measures the files' reference strings.

const (
	// An epoch is a quarter as many page references as the pool holds pages. It is
	// at least minEpoch, and more for each monitor, to pay for the work at its end.
	epochsPerPool             = 4
	minEpoch, epochPerMonitor = 512, 32
	// The stacks' counts fade over this many pools' worth of references: enough to
	// see a loop of a few pools come round.
	memoryPools = 6
	// maxMonitors bounds the files that are measured one by one, and with them the
	// search for a victim. Monitor 0 measures all others as one reference string.
	maxMonitors = 64
	// Pages that a file's stack and the pool's stack follow. A stack is searched
	// from the top, so these bound the time of a sampled reference.
	fileSamples, poolSamples = 512, 1024
	// stackReach is how deep the stacks see, in pools. Compression can hold four.
	stackReach = 8
	// A file's activity halves with each pool's worth of references.
	epochsPerHalving = epochsPerPool
	// A file takes over a monitor once it is twice as active as the holder, and by
	// this many references more, so that monitors do not change hands by chance.
	takeoverMargin = 32
	// A file with less than this part of the references has too few to learn from.
	groupFraction = 128
)

// monitors holds the feedback of all files, and divides time into epochs.
type monitors struct {
	pool             *census
	all              [maxMonitors]monitor
	poolStack        *fcm.Stack
	activity         activity
	takeoverActivity uint32 // the least that may win a monitor

	epoch                uint32
	epochStart, epochEnd uint32
	references           float64 // of all files, fading as the stacks do

	curve fcm.Curve // work space
}

func (m *monitors) init(pool *census) {
	m.pool, m.epochEnd = pool, minEpoch
	m.poolStack, m.all[0] = m.newStack(poolSamples), m.newMonitor(nil)
}

// monitor holds the feedback of one busy file.
type monitor struct {
	file      *File // nil in monitor 0, and in a vacant one
	stack     *fcm.Stack
	demand    *fcm.Demand
	filePages int64
	target    int
	used      bool // the file was referenced in this epoch
	recordAge int  // for allocator mgr: epochs since the record was last replaced
	// inherited is for how many more references a record from an earlier stay decides.
	inherited int
	// busyRecord is from the last epoch in which the file was used. It is the one
	// to keep, as a file is idle by the time that the pool forgets it.
	busyRecord fcm.Record
}

func (m *monitors) newMonitor(f *File) monitor {
	return monitor{file: f, stack: m.newStack(fileSamples), demand: new(fcm.Demand)}
}

// newStack follows fewer pages in a small pool, where each is met more often.
func (m *monitors) newStack(samples int) *fcm.Stack {
	return fcm.NewStack(min(samples, max(128, m.pool.frames/4)), stackReach*m.pool.frames)
}

// activity counts a file's page references, and halves them every few epochs.
type activity struct{ count, period uint32 }

func (a *activity) at(epoch uint32) uint32 {
	period := epoch / epochsPerHalving
	a.count, a.period = a.count>>(period-a.period), period
	return a.count
}

func (a *activity) add(epoch uint32, pages int64) {
	a.count = uint32(min(int64(a.at(epoch))+pages, 1<<30))
}

// measure feeds a request to the stacks.
func (m *monitors) measure(f *File, r *Request) {
	f.activity.add(m.epoch, r.Count)
	m.activity.add(m.epoch, r.Count)
	if f.monitor == 0 && f.activity.count >= m.takeoverActivity {
		m.start(f)
	}
	mon := &m.all[f.monitor]
	mon.filePages, mon.used = r.FilePages, true
	for page := range uint64(r.Count) {
		key := f.firstKey + uint64(r.First) + page
		mon.stack.Reference(key, r.Write)
		m.poolStack.Reference(key, r.Write)
	}
}

// endEpoch reports whether the epoch is over. If so, startEpoch must follow.
func (m *monitors) endEpoch() bool {
	if int32(m.pool.now-m.epochEnd) < 0 {
		return false
	}
	m.references += float64(m.pool.now - m.epochStart)
	return true
}

// startEpoch lets the feedback fade, and returns the part that is kept.
func (m *monitors) startEpoch(activeMonitors int) (keep float64) {
	length := m.pool.now - m.epochStart
	keep = math.Exp(-float64(length) / float64(memoryPools*max(m.pool.capacity, epochsPerPool*minEpoch)))
	m.references *= keep
	age := func(stack *fcm.Stack) {
		stack.Age(keep)
		stack.SetReach(stackReach * m.pool.frames)
	}
	for i := range m.all {
		if mon := &m.all[i]; mon.stack != nil {
			age(mon.stack)
			mon.used, mon.inherited = false, max(0, mon.inherited-int(length))
		}
	}
	age(m.poolStack)
	m.epoch++
	m.takeoverActivity, m.epochStart = 0, m.pool.now
	m.epochEnd = m.pool.now + uint32(max(minEpoch+epochPerMonitor*activeMonitors, m.pool.resident/epochsPerPool))
	return keep
}

// start gives a file a vacant monitor, or that of a much less busy file.
func (m *monitors) start(f *File) {
	number, least := 0, ^uint32(0)
	for i := 1; i < maxMonitors && least > 0; i++ {
		var needed uint32
		if holder := m.all[i].file; holder != nil {
			needed = 2*holder.activity.at(m.epoch) + takeoverMargin
		}
		if needed < least {
			number, least = i, needed
		}
	}
	if m.takeoverActivity = least; f.activity.count < least {
		return
	}
	if holder := m.all[number].file; holder != nil {
		m.stop(holder)
	}
	m.all[number] = m.newMonitor(f)
	f.monitor, f.account = uint8(number), nil
	m.inherit(f)
}

// inherit lets the record that a monitored file has brought along decide, at once.
func (m *monitors) inherit(f *File) {
	if f.record.Frames > 0 {
		mon := &m.all[f.monitor]
		mon.inherited, mon.busyRecord = inheritedPools*m.pool.capacity, f.record
		m.epochEnd = m.pool.now + min(m.epochEnd-m.pool.now, minEpoch)
	}
}

func (m *monitors) stop(f *File) {
	if f.monitor == 0 {
		return
	}
	if f.record, _ = m.record(f); m.all[f.monitor].busyRecord.Frames > 0 {
		f.record = m.all[f.monitor].busyRecord
	}
	m.all[f.monitor], m.takeoverActivity = monitor{}, 0
	f.monitor, f.account = 0, nil
}

// groupOf says whose statistics a policy may keep apart.
func (m *monitors) groupOf(f *File) uint8 {
	if f.activity.count < m.activity.count/groupFraction {
		return 0
	}
	return f.monitor
}

// feedback measures a file at its target.
func (m *monitors) feedback(mon *monitor) fcm.Feedback {
	return mon.stack.Feedback(max(mon.target, m.pool.capacity/gainFraction, 2))
}

func (m *monitors) record(f *File) (fcm.Record, bool) {
	record := f.record
	if mon := &m.all[f.monitor]; record.Frames == 0 && f.monitor != 0 && mon.stack.Length() > 0 {
		record = m.feedback(mon).Record()
	}
	return record, record.Frames > 0
}

func (m *monitors) restore(f *File, r fcm.Record) {
	if f.record = r; f.monitor != 0 {
		m.inherit(f)
	} else if r.Gain > 0 && m.takeoverActivity == 0 {
		m.start(f)
	}
}

func (m *monitors) missRatio(pages int) float64 {
	reads := m.poolStack.Length()
	if reads == 0 {
		return 0
	}
	var footprint int64
	for i := 1; i < maxMonitors; i++ {
		if mon := &m.all[i]; mon.file != nil && mon.stack.Length() > reads/256 {
			footprint += mon.filePages
		}
	}
	if m.all[0].stack.Length() > reads/4 {
		footprint = 0 // much of the load is on files whose size is not tracked
	}
	m.curve = m.poolStack.Curve(m.curve, footprint)
	return m.curve.Faults(float64(pages)) / reads
}
