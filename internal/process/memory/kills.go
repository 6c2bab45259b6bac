package memory

import "path/filepath"

// Kills counts the processes that the OOM killer has ended in this process's own cgroup,
// or where that is unknown, on the machine.
func (ls Limits) Kills() int64 {
	for _, g := range ls.groups {
		name := "memory.oom_control"
		if g.unified {
			name = "memory.events"
		}
		if kills, found := field(readText(filepath.Join(g.dir, name)), "oom_kill"); found {
			return kills
		}
	}
	kills, _ := field(readText("/proc/vmstat"), "oom_kill")
	return kills
}
