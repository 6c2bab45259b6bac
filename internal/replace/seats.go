package replace

import "github.com/dbcachefs/dbcachefs/fcm"

const (
	// maxSeats bounds the files that are measured one by one. Seat 0 measures all
	// the others as one reference string.
	maxSeats = 64
	// Pages that a file's stack and the pool's stack follow.
	seatSamples, poolSamples = 512, 1024
	// stackReach is how deep the stacks see, in pools. Compression can hold four.
	stackReach = 8
)

// seat holds the feedback of one busy file.
type seat struct {
	file      *File
	stack     *fcm.Stack
	curve     fcm.Curve
	filePages int64
	share     int
	recordAge int // epochs since the file's record was last replaced
}

// newStack follows fewer pages in a small pool, where each is met more often.
func (m *Manager) newStack(samples int) *fcm.Stack {
	return fcm.NewStack(min(samples, max(128, m.config.Frames/4)), stackReach*m.config.Frames)
}

// activity counts a file's page references, and halves them every few epochs.
type activity struct{ count, period uint32 }

const epochsPerHalving = 4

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
	if f.seat == 0 && f.activity.count >= m.seatPrice {
		m.seat(f)
	}
	s := &m.seats[f.seat]
	s.filePages = r.FilePages
	for page := range uint64(r.Count) {
		key := f.firstKey + uint64(r.First) + page
		s.stack.Reference(key, r.Write)
		m.pool.Reference(key, r.Write)
	}
	if m.now += uint32(r.Count); int32(m.now-m.epochEnd) >= 0 {
		m.endEpoch()
	}
}

// seat gives a file a vacant seat, or that of a file less than half as busy.
func (m *Manager) seat(f *File) {
	number, least := 0, ^uint32(0)
	for i := 1; i < maxSeats && least > 0; i++ {
		var price uint32
		if holder := m.seats[i].file; holder != nil {
			price = 2*holder.activity.at(m.epoch) + 32
		}
		if price < least {
			number, least = i, price
		}
	}
	if m.seatPrice = least; f.activity.count < least {
		return
	}
	if holder := m.seats[number].file; holder != nil {
		m.unseat(holder)
	}
	m.seats[number] = seat{file: f, stack: m.newStack(seatSamples)}
	f.seat, f.account = uint8(number), nil
}

func (m *Manager) unseat(f *File) {
	if f.seat != 0 {
		f.record, _ = m.Record(f)
		m.seats[f.seat], m.seatPrice = seat{}, 0
		f.seat, f.account = 0, nil
	}
}

// groupOf says whose feedback policy auto keeps apart: that of a file with a
// seat, once it has enough of the traffic to learn from.
func (m *Manager) groupOf(f *File) uint8 {
	if m.config.Allocator == "global" || f.activity.count < m.activity.count/128 {
		return 0
	}
	return f.seat
}
