package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// clockTick is the unit of the times in /proc.
const clockTick = 10 * time.Millisecond

// counters are read at the end of each turn.
type counters struct {
	device                rig.DeviceStats
	machineCPU, daemonCPU time.Duration
	peakBytes             int64
	mount                 mountCounters
	stats                 json.RawMessage // all that the mount reports
}

// mountCounters are the keys of the mount's statistics that the benchmark uses.
// Another binary may lack some.
type mountCounters struct {
	Hits          int64 `json:"hits"`
	Misses        int64 `json:"misses"`
	KernelReads   int64 `json:"estimated_kernel_reads"`
	ClientHits    int64 `json:"client_hits"`
	ResidentPages int64 `json:"resident_pages"`
	Disk          struct {
		Pages int64 `json:"pages"`
	} `json:"disk_cache"`
	Requests map[string]int64 `json:"requests"`
}

func (m mountCounters) pages() int64 { return m.ResidentPages + m.Disk.Pages }

func (s *session) readCounters() counters {
	c := counters{device: s.volume.requests(), machineCPU: machineCPU(s.t), peakBytes: s.inside.Cgroup.PeakMemory()}
	if s.mount != nil {
		text := make([]byte, 64<<10) // the most that an attribute holds
		n, err := unix.Getxattr(s.mount.Point, "user.dbcachefs.stats", text)
		rig.Check(s.t, err)
		c.stats = text[:n]
		rig.Check(s.t, json.Unmarshal(c.stats, &c.mount))
		c.daemonCPU = processCPU(s.t, s.mount.Daemon.PID)
	}
	return c
}

// machineCPU is the busy time of the whole machine, so that the kernel's own threads count.
func machineCPU(t rig.T) time.Duration {
	var user, nice, system, idle, iowait, irq, softirq int64
	_, err := fmt.Sscanf(readText(t, "/proc/stat"), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &iowait, &irq, &softirq)
	rig.Check(t, err)
	return time.Duration(user+nice+system+irq+softirq) * clockTick
}

func processCPU(t rig.T, pid int) time.Duration {
	const userField = 11 // utime in proc_pid_stat(5), counted from the state; stime follows it
	fields := statFields(fmt.Sprintf("/proc/%d/stat", pid))
	var user, system int64
	_, err := fmt.Sscan(strings.Join(fields[min(userField, len(fields)):], " "), &user, &system)
	rig.Check(t, err)
	return time.Duration(user+system) * clockTick
}

func readText(t rig.T, path string) string {
	text, err := os.ReadFile(path)
	rig.Check(t, err)
	return string(text)
}
