package memory

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// The daemon's memory stays within overheadFactor times its cache plus
// overheadBytes, as docs/guarantees.md promises.
const (
	overheadFactor = 1.08
	overheadBytes  = 32 << 20
)

// machineShare is the most of a machine that the daemon takes without a warning.
// The kernel and the database need the rest. A cgroup may be the daemon's alone.
const machineShare = 0.9

// ParseCacheSize reads a size, or a percentage of the lowest limit, such as "50%".
func ParseCacheSize(text string) (int64, error) {
	number, isShare := strings.CutSuffix(size.Trim(text), "%")
	if !isShare {
		return size.Parse(text)
	}
	number = strings.TrimSpace(number)
	percent, err := strconv.ParseFloat(number, 64)
	if err != nil || strings.Trim(number, "0123456789.") != "" || percent <= 0 || percent > 100 {
		return 0, fmt.Errorf("%q is not a share of the memory; write it like 50%%, above 0 and at most 100", text)
	}
	return int64(float64(Find().Lowest().Bytes) * percent / 100), nil
}

// CheckCache refuses a cache that is larger than the limit.
func (l Limit) CheckCache(cacheSize int64) error {
	if cacheSize > l.Bytes {
		return fmt.Errorf("a cache of %s exceeds the %s of memory that %s has; choose a smaller cache size",
			size.Format(cacheSize), size.Format(l.Bytes), l.Owner())
	}
	return nil
}

// Warning says why a cache is too large to be safe once it has filled, or is empty.
func (l Limit) Warning(cacheSize int64) string {
	room := l.Bytes
	if l.isMachine() {
		room = int64(float64(room) * machineShare)
	}
	need := int64(float64(cacheSize)*overheadFactor) + overheadBytes
	if need <= room {
		return ""
	}
	advice := "give it more memory"
	if fits := cacheWithin(room - overheadBytes); fits > 0 {
		advice = "choose a cache below " + size.Format(fits) + " that leaves the database its own memory, or give --min-cache-size"
	}
	return fmt.Sprintf("with a full cache of %s the daemon needs up to %s, and %s has %s, so the kernel may kill the database; %s",
		size.Format(cacheSize), size.Format(need), l.Owner(), size.Format(l.Bytes), advice)
}

// cacheWithin returns the cache that takes so much memory with its bookkeeping.
func cacheWithin(bytes int64) int64 { return int64(float64(bytes) / overheadFactor) }
