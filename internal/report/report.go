// Package report defines the statistics that a mount publishes. The JSON keys
// are promised to users: add keys, never rename or remove one.
package report

// Counters are kept for each file and for the whole mount. Hits and misses
// count pages asked for by reads.
type Counters struct {
	Hits              int64 `json:"hits"`
	ClientHits        int64 `json:"client_hits"` // those served inside clients
	Misses            int64 `json:"misses"`
	ResidentPages     int64 `json:"resident_pages"` // plain and compressed
	DirtyPages        int64 `json:"dirty_pages"`
	PinnedPages       int64 `json:"pinned_pages"`
	BackingReads      int64 `json:"backing_reads"`
	BackingReadBytes  int64 `json:"backing_read_bytes"`
	BackingWrites     int64 `json:"backing_writes"`
	BackingWriteBytes int64 `json:"backing_write_bytes"`
	PrefetchedPages   int64 `json:"prefetched_pages"`
	PrefetchHits      int64 `json:"prefetch_hits"`
	CompressedPages   int64 `json:"compressed_pages"`
	CompressedHits    int64 `json:"compressed_hits"`
	Evictions         int64 `json:"evictions"`
	ReadErrors        int64 `json:"read_errors"`
	WriteErrors       int64 `json:"write_errors"`
}

// Mount describes a whole mount. It names no file, as any user may read it.
type Mount struct {
	Counters
	Demand
	Takeovers
	Uptime     float64   `json:"uptime_seconds"` // in which the counters have counted
	Recent     Activity  `json:"recent"`         // the last five minutes
	Settled    Activity  `json:"settled"`        // the part of them since the number of cached pages last changed
	Volume     Volume    `json:"volume"`
	CacheSize  int64     `json:"cache_size"`
	PageSize   int       `json:"page_size"`
	Frames     int       `json:"frames"`
	FreeFrames int       `json:"free_frames"`
	Files      int       `json:"files"`
	Policy     string    `json:"policy"`
	Allocator  string    `json:"allocator"`
	WriteMode  string    `json:"write_mode"`
	Tier       Tier      `json:"compression"`
	DiskCache  DiskCache `json:"disk_cache"`
	PID        int       `json:"pid"`
	// Clients counts the processes that have attached the library. ClientRefusal says
	// why the latest that could not goes through FUSE.
	Clients       int    `json:"clients"`
	ClientRefusal string `json:"client_refusal,omitempty"`
	// ScarceReads is set while the device is so slow that few reads matter more than few pages.
	ScarceReads bool `json:"scarce_reads"`
	// CacheSize moves between these two while memory is short. They are equal if it may not.
	MinCacheSize int64   `json:"min_cache_size"`
	MaxCacheSize int64   `json:"max_cache_size"`
	Latency      Latency `json:"latency"`
	// Requests counts FUSE requests by operation.
	Requests map[string]int64 `json:"requests,omitempty"`
}

// Tier describes the compressed tier.
type Tier struct {
	Mode         string  `json:"mode"`
	Frames       int     `json:"frames"` // taken by compressed pages and their bookkeeping
	TargetFrames int     `json:"target_frames"`
	Ratio        float64 `json:"ratio"` // plain bytes for each stored byte; 0 until measured
	Compressions int64   `json:"compressions"`
}

// File describes one file.
type File struct {
	Path string `json:"path,omitempty"` // below the mount's root
	Counters
	Size            int64  `json:"size"`
	Pattern         string `json:"pattern"`
	Policy          string `json:"policy"`
	AllocatedFrames int    `json:"allocated_frames"`
	FCM             FCM    `json:"fcm"`
	Priority        uint8  `json:"priority"`
	Pin             bool   `json:"pin"`
	Cache           string `json:"cache"`
	Ranges          int    `json:"ranges"`
	Tree            *Tree  `json:"tree,omitempty"`
}

// FCM is a file's faulting record: marginal gain, critical and saturated size.
type FCM struct {
	G float64 `json:"g"`
	C float64 `json:"c"`
	S float64 `json:"s"`
}

// Tree predicts the misses of one operation on a file's B-tree.
type Tree struct {
	Levels         int      `json:"levels"`
	ResidentLevels int      `json:"resident_levels"`
	Lookup         Interval `json:"lookup_misses"`
	Insert         Interval `json:"insert_misses"`
	Delete         Interval `json:"delete_misses"`
	// ExpectedLookup is the average, if lookups spread evenly over the file.
	ExpectedLookup float64 `json:"expected_lookup_misses"`
}

// Interval is a best and a worst case.
type Interval struct {
	Best  int `json:"best"`
	Worst int `json:"worst"`
}
