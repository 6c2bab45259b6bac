package replace

import "github.com/dbcachefs/dbcachefs/fcm"

// This file is allocator mgr: the rules of Chen and Roussopoulos as they gave them.

const (
	// theta is the paper's threshold for the residual gain: one fault a frame.
	theta = 1
	// maxRecordAge is the epochs after which any feedback replaces a record. The
	// paper's queries never change; files do.
	maxRecordAge = 2 * epochsPerPool
)

// adaptRecords applies the θ rule to the record of each active monitor.
func (a *allocator) adaptRecords() {
	a.records = a.records[:0]
	for _, mon := range a.active {
		var record fcm.Record
		if mon.recordAge++; mon.file != nil && (mon.recordAge <= maxRecordAge || mon.inherited > 0) {
			record = mon.file.record
		}
		if mon.inherited == 0 && record.Adapt(a.monitors.feedback(mon), theta) {
			mon.recordAge = 0
		}
		a.records = append(a.records, record)
	}
}

// targetsByRatio shares the frames by MGR. A file cannot be made to wait as a
// query can, so one that load control turns away gets a transient share.
func (a *allocator) targetsByRatio(frames int) []int {
	targets := make([]int, len(a.records))
	var running []fcm.Record
	admitted := fcm.Admit(a.records, frames)
	for i, in := range admitted {
		if in {
			running = append(running, a.records[i])
		} else {
			targets[i] = a.accounts.transientShare()
			frames -= targets[i]
		}
	}
	given := fcm.MGR(running, frames, len(running) < len(a.records))
	for i, in := range admitted {
		if in {
			targets[i], given = given[0], given[1:]
		}
	}
	return targets
}
