package pagecache

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// cloudRequestBytes is the most that a cloud volume counts as one request. Larger reads
// save nothing there, so they are never counted as a gain.
const cloudRequestBytes = 256 << 10

// DefaultVolume is a block device that nobody has tuned.
var DefaultVolume = report.Volume{ReadAhead: DefaultReadAhead, MaxRequest: cloudRequestBytes}

// VolumeOf returns how the kernel reads a device, with defaults where it does not tell.
func VolumeOf(device uint64, pageSize int) report.Volume {
	setting := func(name string) (int64, bool) {
		// A partition has the queue of its disk.
		for _, queue := range []string{"queue", "../queue"} {
			text, _ := os.ReadFile(fmt.Sprintf("/sys/dev/block/%d:%d/%s/%s", unix.Major(device), unix.Minor(device), queue, name))
			if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 32); err == nil {
				return n, true
			}
		}
		return 0, false
	}
	v := DefaultVolume
	if kib, known := setting("read_ahead_kb"); known {
		v.ReadAhead = kib << 10
	}
	// Frames lie anywhere, so each takes a segment of a request.
	kib, _ := setting("max_sectors_kb")
	segments, _ := setting("max_segments")
	if most := min(kib<<10, segments*int64(pageSize)); most > 0 {
		v.MaxRequest = min(v.MaxRequest, most)
	}
	return v
}
