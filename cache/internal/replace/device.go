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
	// A throttled volume serves requests in order, so a random read waits for the
	// bandwidth of each window before it: 8 ms for 1 MiB at 125 MiB/s. While there
	// are more than two random misses for each window, windows stay this small.
	contendedWindowBytes = 128 << 10
	// maxContention bounds the count, so that a few dozen windows clear it.
	maxContention = 64
)

// device judges whether the store's requests are scarce. If so, pages that come
// back in large reads are cheap to miss, and give way to those that cost a
// request each. If not, every page counts the same.
type device struct {
	total  time.Duration // of about the last deviceMemory reads
	scarce bool
	// contention rises with each random miss, and falls with each window read ahead.
	contention int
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

func (d *device) noteRandomMiss() { d.contention = min(d.contention+1, maxContention) }
func (d *device) noteWindow()     { d.contention = max(d.contention-2, 0) }

// contended reports whether large windows would hold up random reads.
func (d *device) contended() bool { return d.scarce && d.contention > maxContention/4 }

// ScarceReads reports the present verdict on the store.
func (m *Manager) ScarceReads() bool { return m.device.scarce }
