package replace

import "github.com/dbcachefs/dbcachefs/fcm"

const (
	// An epoch is a quarter of the pool's worth of page references, but enough to
	// pay for the work at its end.
	epochsPerPool = 4
	minEpoch      = 512
	// epochKeep is the part of the feedback that outlives an epoch.
	epochKeep = 1 - 1.0/24
	// theta is the paper's threshold for the residual gain: one fault a frame.
	theta = 1
	// maxRecordAge is the epochs after which any feedback replaces a record. The
	// paper's queries never change; files do.
	maxRecordAge = 8
)

// allocator turns feedback into quotas, once an epoch.
type allocator struct {
	epoch     uint32
	epochEnd  uint32
	activity  activity
	seats     [maxSeats]seat
	seatPrice uint32 // the least activity that may win a seat
	pool      *fcm.Stack
	poolCurve fcm.Curve
}

func (m *Manager) initAllocator() {
	m.pool = m.newStack(poolSamples)
	m.seats[0].stack = m.newStack(seatSamples)
	m.epochEnd = minEpoch
}

func (m *Manager) byRecords() bool { return m.config.Allocator == "mgr" }

// transientShare is the quota of an account that the allocator has nothing for.
// It lets a file show what it would do with more.
func (m *Manager) transientShare() int { return max(1, m.capacity/256) }

// framesOf is a file's quota if it has one, and otherwise what it has won.
func (m *Manager) framesOf(f *File) int {
	if f.seat != 0 && m.accountOf(f).seat != 0 && m.contested() && m.seats[f.seat].share > 0 {
		return m.seats[f.seat].share
	}
	return int(f.resident)
}

// contested reports whether quotas decide anything.
func (m *Manager) contested() bool { return len(m.accounts) > 1 || m.byRecords() }

// feedback measures a file at its allocation. A very small one would say nothing,
// and the stack can answer for any.
func (m *Manager) feedback(s *seat) fcm.Feedback {
	return s.stack.Feedback(max(m.framesOf(s.file), m.capacity/16, 2))
}

func (m *Manager) endEpoch() {
	m.epoch++
	m.epochEnd = m.now + uint32(max(minEpoch, m.capacity/epochsPerPool))
	m.seatPrice = 0
	if m.contested() {
		m.allocate()
	}
	for i := range m.seats {
		if stack := m.seats[i].stack; stack != nil {
			stack.Age(epochKeep)
			stack.SetReach(stackReach * m.config.Frames)
		}
	}
	m.pool.Age(epochKeep)
	m.pool.SetReach(stackReach * m.config.Frames)
	m.dropEmptyPartitions()
}

// allocate sets every quota. A quota only says who gives up a frame when one is
// needed, so no frame stands idle while a file faults.
func (m *Manager) allocate() {
	var active []*seat
	for i := range m.seats {
		s := &m.seats[i]
		if s.share = 0; s.stack != nil && s.stack.Length() > 0 {
			active = append(active, s)
		}
	}
	for _, a := range m.accounts {
		a.quota = 0
	}
	shares := m.sharesByCurves
	if m.byRecords() {
		shares = m.sharesByRecords
	}
	for i, share := range shares(active) {
		s := active[i]
		if s.share = max(1, share); s.file != nil {
			m.accountOf(s.file).quota += s.share
		} else {
			m.accountFor(accountKey{policy: m.config.Policy}).quota += s.share
		}
	}
}

func (m *Manager) sharesByCurves(active []*seat) []int {
	curves := make([]fcm.Curve, len(active))
	for i, s := range active {
		s.curve = s.stack.Curve(s.curve, 0)
		curves[i] = s.curve
	}
	return fcm.Share(curves, m.capacity)
}

// sharesByRecords is the paper's rule. A file cannot be made to wait as a query
// can, so one that load control turns away gets a transient share.
func (m *Manager) sharesByRecords(active []*seat) []int {
	records := make([]fcm.Record, len(active))
	for i, s := range active {
		records[i] = m.adaptRecord(s)
	}
	shares := make([]int, len(active))
	frames := m.capacity
	var running []fcm.Record
	admitted := fcm.Admit(records, frames)
	for i, in := range admitted {
		if in {
			running = append(running, records[i])
		} else {
			shares[i] = m.transientShare()
			frames -= shares[i]
		}
	}
	given := fcm.MGR(running, frames, len(running) < len(records))
	for i, in := range admitted {
		if in {
			shares[i], given = given[0], given[1:]
		}
	}
	return shares
}

func (m *Manager) adaptRecord(s *seat) fcm.Record {
	if s.file == nil {
		return s.stack.Feedback(max(2, m.capacity/16)).Record()
	}
	if s.recordAge++; s.recordAge > maxRecordAge {
		s.file.record = fcm.Record{}
	}
	if s.file.record.Adapt(m.feedback(s), theta) {
		s.recordAge = 0
	}
	return s.file.record
}

// MissRatio estimates the misses for each page read that the default policy
// would have with that many pages.
func (m *Manager) MissRatio(pages int) float64 {
	reads := m.pool.Length()
	if reads == 0 {
		return 0
	}
	var footprint int64
	for i := 1; i < maxSeats; i++ {
		if s := &m.seats[i]; s.file != nil && s.stack.Length() > reads/256 {
			footprint += s.filePages
		}
	}
	if m.seats[0].stack.Length() > reads/4 {
		footprint = 0 // much of the load is on files whose size is not tracked
	}
	m.poolCurve = m.pool.Curve(m.poolCurve, footprint)
	return m.poolCurve.Faults(float64(pages)) / reads
}
