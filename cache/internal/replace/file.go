package replace

import (
	"cmp"

	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/fcm"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/prefetch"
)

// File is one file's share of the Manager's state. It is small, as there may be
// very many; a busy file keeps the rest in a monitor.
type File struct {
	firstKey uint64 // the key of its page 0
	id       uint64
	policy   *policyType
	record   fcm.Record
	account  *account // nil until needed, and after its policy or monitor has changed
	activity activity
	number   int32
	resident int32
	ahead    int32 // of those, in the prefetch buffer
	yield    prefetch.Yield
	mix      detect.Mix
	monitor  uint8 // 0 if it has none
	scanning bool  // its latest request was part of a scan
	advised  bool  // since then it has been loaded on advice
}

// AddFile starts to manage a file. Its id finds the feedback of an earlier stay.
func (m *Manager) AddFile(id uint64) *File {
	f := &File{id: id, firstKey: spread(id), policy: m.accounts.defaultPolicy}
	f.number = m.files.add(f)
	f.record = m.history.find(id)
	return f
}

// spread is the finalizer of SplitMix64: ids that are close get keys far apart.
func spread(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// RemoveFile forgets a file that has no pages left.
func (m *Manager) RemoveFile(f *File, deleted bool) {
	m.monitors.stop(f)
	if deleted {
		m.history.forget(f.id)
	} else if f.record.Frames > 0 {
		m.history.keep(f.id, f.record)
	}
	m.files.remove(f.number)
}

// SetPolicy gives a file its own policy, or with "" the pool's. Resident pages
// follow when they are used or rehinted.
func (m *Manager) SetPolicy(f *File, name string) error {
	named, err := m.accounts.policyNamed(cmp.Or(name, m.config.Policy))
	if err != nil {
		return err
	}
	f.policy, f.account = named, nil
	return nil
}

// Describe fills in a file's pattern, policy, frames and faulting record.
func (m *Manager) Describe(f *File, out *report.File) {
	pattern := f.mix.Pattern()
	out.Pattern, out.Policy = pattern.String(), f.policy.name
	if fallenBack := f.policy.estimates && m.fallback.behindLRU; pattern == detect.Looping && !fallenBack {
		out.Policy = f.policy.loopOrder
	}
	out.AllocatedFrames = m.accounts.targetOf(f) + int(f.ahead)
	record, ok := m.Record(f)
	if !ok {
		record = fcm.Feedback{}.Record()
	}
	out.FCM = report.FCM{G: record.Gain, C: record.Critical, S: record.Saturated}
}

// Record returns the faulting record from which a file's target was set. Before
// the file's first epoch has ended, it sums up the feedback so far, if there is any.
func (m *Manager) Record(f *File) (fcm.Record, bool) { return m.monitors.record(f) }

// Restore gives a file a record that an earlier pool measured. It sets the file's
// target until the file has feedback of its own.
func (m *Manager) Restore(f *File, r fcm.Record) { m.monitors.restore(f, r) }
