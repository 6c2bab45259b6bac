package report

// The states of the disk cache.
const (
	DiskOff         = "off"         // none was asked for
	DiskOn          = "on"          // in use
	DiskSlow        = "slow"        // unused while it is slower than the volume
	DiskFailing     = "failing"     // resting after errors
	DiskUnavailable = "unavailable" // it could not be opened when the mount began
)

// DiskCache describes the second cache, on a local disk. Hits count the pages
// that it supplied in place of the volume, those read ahead included. Errors
// count the pages that it could not write or read back.
type DiskCache struct {
	State        string `json:"state"`
	Size         int64  `json:"size"`
	IndexBytes   int64  `json:"index_bytes"` // a part of the cache size
	Capacity     int64  `json:"capacity_pages"`
	Pages        int64  `json:"pages"`
	Hits         int64  `json:"hits"`
	WrittenBytes int64  `json:"written_bytes"`
	Errors       int64  `json:"errors"`
}
