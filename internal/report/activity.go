package report

// Demand counts the reads that programs have asked of a mount, and estimates what the
// kernel's page cache would have read from the volume for them, with the same memory.
type Demand struct {
	CallerReads     int64 `json:"caller_reads"`
	CallerReadBytes int64 `json:"caller_read_bytes"`
	KernelReads     int64 `json:"estimated_kernel_reads"`
	KernelReadBytes int64 `json:"estimated_kernel_read_bytes"`
}

// Activity is what a mount did in some time. Its keys mean what they do in Mount.
type Activity struct {
	Seconds float64 `json:"seconds"`
	Demand
	Hits              int64 `json:"hits"`
	ClientHits        int64 `json:"client_hits"`
	CompressedHits    int64 `json:"compressed_hits"`
	PrefetchHits      int64 `json:"prefetch_hits"`
	Misses            int64 `json:"misses"`
	Evictions         int64 `json:"evictions"`
	BackingReads      int64 `json:"backing_reads"`
	BackingReadBytes  int64 `json:"backing_read_bytes"`
	BackingWrites     int64 `json:"backing_writes"`
	BackingWriteBytes int64 `json:"backing_write_bytes"`
}

// Activity returns the totals, without a time.
func (c Counters) Activity() Activity {
	return Activity{
		Hits: c.Hits, ClientHits: c.ClientHits, CompressedHits: c.CompressedHits, PrefetchHits: c.PrefetchHits,
		Misses: c.Misses, Evictions: c.Evictions,
		BackingReads: c.BackingReads, BackingReadBytes: c.BackingReadBytes,
		BackingWrites: c.BackingWrites, BackingWriteBytes: c.BackingWriteBytes,
	}
}

// Activity returns the totals since the daemon started.
func (m Mount) Activity() Activity {
	a := m.Counters.Activity()
	a.Seconds, a.Demand = m.Uptime, m.Demand
	return a
}

// Since returns what has happened after an earlier total. If the counts have begun
// anew, as for a new daemon or a new file of the same name, that is all of them.
func (a Activity) Since(b Activity) Activity {
	if a.Seconds < b.Seconds || a.Hits < b.Hits || a.Misses < b.Misses || a.BackingReads < b.BackingReads || a.BackingWrites < b.BackingWrites {
		return a
	}
	return Activity{
		Seconds: a.Seconds - b.Seconds,
		Demand: Demand{
			a.CallerReads - b.CallerReads, a.CallerReadBytes - b.CallerReadBytes,
			a.KernelReads - b.KernelReads, a.KernelReadBytes - b.KernelReadBytes,
		},
		Hits: a.Hits - b.Hits, ClientHits: a.ClientHits - b.ClientHits, CompressedHits: a.CompressedHits - b.CompressedHits,
		PrefetchHits: a.PrefetchHits - b.PrefetchHits, Misses: a.Misses - b.Misses, Evictions: a.Evictions - b.Evictions,
		BackingReads: a.BackingReads - b.BackingReads, BackingReadBytes: a.BackingReadBytes - b.BackingReadBytes,
		BackingWrites: a.BackingWrites - b.BackingWrites, BackingWriteBytes: a.BackingWriteBytes - b.BackingWriteBytes,
	}
}

// PageReads counts the pages that reads asked for.
func (a Activity) PageReads() int64 { return a.Hits + a.Misses }

// SavedReads counts the hits that spared the volume a page. One that was read ahead did not.
func (a Activity) SavedReads() int64 { return max(0, a.Hits-a.PrefetchHits) }

// Full reports whether the cache was full for most of its reads. While it fills, any
// cache reads the same pages.
func (a Activity) Full(pageSize int) bool { return 2*a.Evictions*int64(pageSize) >= a.BackingReadBytes }

// GainMargin is the least difference from the kernel's estimated requests that counts
// as one, as a share of them. The estimate cannot tell a smaller one.
const GainMargin = 0.1

// Volume is how the kernel reads the backing device, in bytes.
type Volume struct {
	ReadAhead  int64 `json:"read_ahead"`
	MaxRequest int64 `json:"max_request"` // a larger read counts as several
}

// Requests returns the least that some reads count as.
func (v Volume) Requests(reads, bytes float64) float64 {
	return max(reads, bytes/float64(max(v.MaxRequest, 1)))
}
