package mounting

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/size"
)

// CheckMemory refuses a cache larger than the memory of the machine, or than
// the limit of this process's cgroup or one of its ancestors.
func CheckMemory(cacheSize int64) error {
	limit, owner := memoryLimit()
	if cacheSize > limit {
		return fmt.Errorf("a cache of %s exceeds the %s of memory that %s has; choose a smaller cache size",
			size.Format(cacheSize), size.Format(limit), owner)
	}
	return nil
}

func memoryLimit() (limit int64, owner string) {
	limit, owner = math.MaxInt64, "this machine"
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		limit = int64(info.Totalram) * int64(info.Unit)
	}
	// Where cgroups cannot be read, none is known to limit us.
	membership, _ := os.ReadFile("/proc/self/cgroup")
	hierarchies, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	for _, file := range limitFiles(string(membership), hierarchies) {
		text, _ := os.ReadFile(file)
		if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n < limit {
			limit, owner = n, "the cgroup "+filepath.Dir(file)
		}
	}
	return limit, owner
}

// limitFiles names the memory limit of each cgroup in membership, the text of
// /proc/PID/cgroup, and of each ancestor that is mounted.
func limitFiles(membership string, hierarchies []*mountinfo.Info) []string {
	hasMemory := func(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }
	var files []string
	for line := range strings.SplitSeq(membership, "\n") {
		_, rest, _ := strings.Cut(line, ":")
		controllers, group, _ := strings.Cut(rest, ":")
		for _, h := range hierarchies {
			var name string
			switch {
			case !within(group, h.Root):
				continue
			case h.FSType == "cgroup2" && controllers == "":
				name = "memory.max"
			case h.FSType == "cgroup" && hasMemory(controllers) && hasMemory(h.VFSOptions):
				name = "memory.limit_in_bytes"
			default:
				continue
			}
			dir := filepath.Join(h.Mountpoint, strings.TrimPrefix(group, h.Root))
			for ; within(dir, h.Mountpoint) && dir != "/"; dir = filepath.Dir(dir) {
				files = append(files, filepath.Join(dir, name))
			}
		}
	}
	return files
}
