package pagecache

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// ReadAheadOf returns how far the kernel reads ahead on a device, or DefaultReadAhead
// where it does not tell.
func ReadAheadOf(device uint64) int64 {
	// A partition has the setting of its disk.
	for _, format := range []string{"/sys/class/bdi/%d:%d/read_ahead_kb", "/sys/dev/block/%d:%d/../queue/read_ahead_kb"} {
		text, _ := os.ReadFile(fmt.Sprintf(format, unix.Major(device), unix.Minor(device)))
		if kib, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 32); err == nil {
			return kib << 10
		}
	}
	return DefaultReadAhead
}
