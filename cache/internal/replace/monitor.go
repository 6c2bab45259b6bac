package replace

import "github.com/dbcachefs/dbcachefs/fcm"

// This file measures the files' reference strings.

const (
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

func (m *Manager) newMonitor(f *File) monitor {
	return monitor{file: f, stack: m.newStack(fileSamples), demand: new(fcm.Demand)}
}

// newStack follows fewer pages in a small pool, where each is met more often.
func (m *Manager) newStack(samples int) *fcm.Stack {
	return fcm.NewStack(min(samples, max(128, m.config.Frames/4)), stackReach*m.config.Frames)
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

// measure feeds a request to the stacks, and ends the epoch when it is due.
func (m *Manager) measure(f *File, r *Request) {
	f.activity.add(m.epoch, r.Count)
	m.activity.add(m.epoch, r.Count)
	if f.monitor == 0 && f.activity.count >= m.takeoverActivity {
		m.startMonitoring(f)
	}
	mon := &m.monitors[f.monitor]
	mon.filePages, mon.used = r.FilePages, true
	for page := range uint64(r.Count) {
		key := f.firstKey + uint64(r.First) + page
		mon.stack.Reference(key, r.Write)
		m.poolStack.Reference(key, r.Write)
	}
	if m.now += uint32(r.Count); int32(m.now-m.epochEnd) >= 0 {
		m.endEpoch()
	}
}

// startMonitoring gives a file a vacant monitor, or that of a much less busy file.
func (m *Manager) startMonitoring(f *File) {
	number, least := 0, ^uint32(0)
	for i := 1; i < maxMonitors && least > 0; i++ {
		var needed uint32
		if holder := m.monitors[i].file; holder != nil {
			needed = 2*holder.activity.at(m.epoch) + takeoverMargin
		}
		if needed < least {
			number, least = i, needed
		}
	}
	if m.takeoverActivity = least; f.activity.count < least {
		return
	}
	if holder := m.monitors[number].file; holder != nil {
		m.stopMonitoring(holder)
	}
	m.monitors[number] = m.newMonitor(f)
	f.monitor, f.account = uint8(number), nil
	m.inherit(f)
}

// inherit lets the record that a monitored file has brought along decide, at once.
func (m *Manager) inherit(f *File) {
	if f.record.Frames > 0 {
		mon := &m.monitors[f.monitor]
		mon.inherited, mon.busyRecord = inheritedPools*m.capacity, f.record
		m.epochEnd = m.now + min(m.epochEnd-m.now, minEpoch)
	}
}

func (m *Manager) stopMonitoring(f *File) {
	if f.monitor == 0 {
		return
	}
	if f.record, _ = m.Record(f); m.monitors[f.monitor].busyRecord.Frames > 0 {
		f.record = m.monitors[f.monitor].busyRecord
	}
	m.monitors[f.monitor], m.takeoverActivity = monitor{}, 0
	f.monitor, f.account = 0, nil
}

// groupOf says whose statistics a policy may keep apart.
func (m *Manager) groupOf(f *File) uint8 {
	if m.rule == onePool || f.activity.count < m.activity.count/groupFraction {
		return 0
	}
	return f.monitor
}

// MissRatio estimates the misses for each page read that the default policy
// would have with that many pages.
func (m *Manager) MissRatio(pages int) float64 {
	reads := m.poolStack.Length()
	if reads == 0 {
		return 0
	}
	var footprint int64
	for i := 1; i < maxMonitors; i++ {
		if mon := &m.monitors[i]; mon.file != nil && mon.stack.Length() > reads/256 {
			footprint += mon.filePages
		}
	}
	if m.monitors[0].stack.Length() > reads/4 {
		footprint = 0 // much of the load is on files whose size is not tracked
	}
	m.curve = m.poolStack.Curve(m.curve, footprint)
	return m.curve.Faults(float64(pages)) / reads
}
