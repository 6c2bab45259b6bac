package replace

import "time"

const (
	// A device whose small reads take this long on average is short of requests, as
	// a cloud volume is; a local SSD answers several times faster. The gap between
	// the two bounds keeps the verdict steady.
	scarceAbove, plentifulBelow = 250 * time.Microsecond, 150 * time.Microsecond
	// deviceMemory is the reads that the average spans. A throttled volume answers
	// in bursts, so it must be many.
	deviceMemory = 2048
)

// device judges whether the store's requests are scarce. If so, pages that come
// back in large reads are cheap to miss, and give way to those that cost a
// request each. If not, every page counts the same.
type device struct {
	total  time.Duration // of about the last deviceMemory reads
	scarce bool
}

// ObserveRead notes how long the store took to read that many pages.
func (m *Manager) ObserveRead(took time.Duration, pages int) {
	if pages*m.config.PageSize > smallRequestBytes || took == 0 {
		return
	}
	d := &m.device
	d.total += took - d.total/deviceMemory
	mean := d.total / deviceMemory
	d.scarce = mean > scarceAbove || d.scarce && mean > plentifulBelow
}
