// Package memory tells how much memory this process may use and how much of that
// is still free, and which size of cache follows from it.
package memory

import (
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A Limit is the memory of the machine, or the limit of one cgroup.
type Limit struct {
	Bytes int64
	group cgroup // zero for the machine
}

// Owner names what has the limit, for messages.
func (l Limit) Owner() string {
	if l.isMachine() {
		return "this machine"
	}
	return "the cgroup " + l.group.dir
}

func (l Limit) isMachine() bool { return l.group == cgroup{} }

// Available returns the bytes that can still be taken without swapping or killing.
// What the kernel can reclaim counts as free: its page cache, and its caches of names
// and inodes. If the figures cannot be read, all of the limit does.
func (l Limit) Available() int64 {
	if l.isMachine() {
		if kib, found := field(readText("/proc/meminfo"), "MemAvailable:"); found {
			return kib << 10
		}
		return l.Bytes
	}
	usage, prefix := "memory.usage_in_bytes", "total_"
	if l.group.unified {
		usage, prefix = "memory.current", ""
	}
	used, _ := l.group.number(usage)
	stat := readText(filepath.Join(l.group.dir, "memory.stat"))
	active, _ := field(stat, prefix+"active_file")
	inactive, _ := field(stat, prefix+"inactive_file")
	slab, told := field(stat, "slab_reclaimable")
	if !told {
		kernel, _ := l.group.number("memory.kmem.usage_in_bytes")
		slab = leastReclaimable(kernel, readText("/proc/meminfo"))
	}
	return l.Bytes - max(0, used-active-inactive-slab)
}

// leastReclaimable is for version 1, which tells only the sum of a cgroup's kernel memory.
// What exceeds all of the machine's unreclaimable kernel memory must be reclaimable.
func leastReclaimable(kernel int64, meminfo string) int64 {
	for _, name := range []string{"SUnreclaim:", "KernelStack:", "PageTables:", "Percpu:", "VmallocUsed:"} {
		kib, _ := field(meminfo, name)
		kernel -= kib << 10
	}
	kib, _ := field(meminfo, "SReclaimable:")
	return max(0, min(kernel, kib<<10))
}

// Limits are the machine and the cgroups that hold this process. They stay the
// same while the bytes that they allow may change.
type Limits struct{ groups []cgroup }

// Find looks for this process's cgroups. Where they cannot be read, only the
// machine limits it.
func Find() Limits {
	hierarchies, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	return Limits{cgroupsOf(readText("/proc/self/cgroup"), hierarchies)}
}

// All returns the machine's memory, and then each cgroup's limit that is lower.
func (ls Limits) All() []Limit {
	machine := Limit{Bytes: math.MaxInt64}
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		machine.Bytes = int64(info.Totalram) * int64(info.Unit)
	}
	all := []Limit{machine}
	for _, g := range ls.groups {
		if bytes := g.limit(); bytes < machine.Bytes {
			all = append(all, Limit{bytes, g})
		}
	}
	return all
}

// Lowest returns the limit that is met first.
func (ls Limits) Lowest() Limit {
	all := ls.All()
	lowest := all[0]
	for _, l := range all {
		if l.Bytes < lowest.Bytes {
			lowest = l
		}
	}
	return lowest
}

// cgroup is a directory of the memory controller.
type cgroup struct {
	dir     string
	unified bool // version 2
}

func (g cgroup) number(name string) (int64, bool) {
	n, err := strconv.ParseInt(strings.TrimSpace(readText(filepath.Join(g.dir, name))), 10, 64)
	return n, err == nil
}

// limit counts memory.high too: past it the kernel stalls a process whose
// memory it cannot reclaim.
func (g cgroup) limit() int64 {
	names := []string{"memory.limit_in_bytes"}
	if g.unified {
		names = []string{"memory.max", "memory.high"}
	}
	limit := int64(math.MaxInt64)
	for _, name := range names {
		if n, set := g.number(name); set {
			limit = min(limit, n)
		}
	}
	return limit
}

// cgroupsOf lists each memory cgroup in membership, the text of
// /proc/PID/cgroup, and each of its ancestors that is mounted.
func cgroupsOf(membership string, hierarchies []*mountinfo.Info) (groups []cgroup) {
	hasMemory := func(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }
	for line := range strings.SplitSeq(membership, "\n") {
		_, rest, _ := strings.Cut(line, ":")
		controllers, path, _ := strings.Cut(rest, ":")
		for _, h := range hierarchies {
			unified := h.FSType == "cgroup2" && controllers == ""
			below, err := filepath.Rel(h.Root, path)
			if err != nil || !filepath.IsLocal(below) || !unified && (!hasMemory(controllers) || !hasMemory(h.VFSOptions)) {
				continue
			}
			for ; below != "."; below = filepath.Dir(below) {
				groups = append(groups, cgroup{filepath.Join(h.Mountpoint, below), unified})
			}
			groups = append(groups, cgroup{h.Mountpoint, unified})
		}
	}
	return groups
}

func readText(path string) string {
	text, _ := os.ReadFile(path)
	return string(text)
}

// field returns the number that follows name at the start of a line.
func field(text, name string) (int64, bool) {
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, name) {
			continue
		}
		if words := strings.Fields(line); len(words) > 1 && words[0] == name {
			n, err := strconv.ParseInt(words[1], 10, 64)
			return n, err == nil
		}
	}
	return 0, false
}
