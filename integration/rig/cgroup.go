package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const cgroupRoot = "/sys/fs/cgroup"

// Cgroup is a child of this process's cgroup, with a memory limit.
type Cgroup struct {
	t          T
	unified    bool
	memory, io string // directories; the same one when unified
}

// NewCgroup makes a cgroup whose processes, with their page cache, share the
// given number of bytes. It needs root.
func NewCgroup(t T, memory int64) *Cgroup {
	t.Helper()
	NeedRoot(t)
	text, err := os.ReadFile("/proc/self/cgroup")
	Check(t, err)
	own := map[string]string{}
	for line := range strings.Lines(string(text)) {
		if f := strings.SplitN(strings.TrimSpace(line), ":", 3); len(f) == 3 {
			own[f[1]] = filepath.Join(cgroupRoot, f[1], f[2])
		}
	}
	c := &Cgroup{t: t, unified: own["memory"] == ""}
	if c.unified {
		c.memory = c.child(own[""])
		c.io = c.memory
	} else {
		c.memory, c.io = c.child(own["memory"]), c.child(own["blkio"])
	}
	limit := filepath.Join(c.memory, c.name("memory.limit_in_bytes", "memory.max"))
	if _, err := os.Stat(limit); err != nil {
		Missing(t, "a cgroup that hands the memory controller to its children")
	}
	c.write(limit, fmt.Sprint(memory))
	return c
}

func (c *Cgroup) name(v1, v2 string) string {
	if c.unified {
		return v2
	}
	return v1
}

func (c *Cgroup) child(parent string) string {
	c.t.Helper()
	if parent == "" {
		Missing(c.t, "the memory and block I/O cgroup controllers")
	}
	dir, err := os.MkdirTemp(parent, "dbcachefs")
	if err != nil {
		Missing(c.t, fmt.Sprintf("to make a cgroup (%v)", err))
	}
	c.t.Cleanup(func() {
		if !poll(10*time.Second, func() bool { return os.Remove(dir) == nil }) {
			c.t.Errorf("cgroup %s is still in use", dir)
		}
	})
	Check(c.t, os.Chmod(dir, 0o755))
	return dir
}

func (c *Cgroup) write(path, value string) {
	c.t.Helper()
	Check(c.t, os.WriteFile(path, []byte(value), 0))
}

// Unified reports whether the cgroup is of version 2.
func (c *Cgroup) Unified() bool { return c.unified }

// Set writes one of the memory controller's files.
func (c *Cgroup) Set(name, value string) {
	c.t.Helper()
	c.write(filepath.Join(c.memory, name), value)
}

// Stat returns one of the figures in memory.stat.
func (c *Cgroup) Stat(name string) (value int64) {
	c.t.Helper()
	text, err := os.ReadFile(filepath.Join(c.memory, "memory.stat"))
	Check(c.t, err)
	_, after, _ := strings.Cut("\n"+string(text), "\n"+name+" ")
	_, err = fmt.Sscan(after, &value)
	Check(c.t, err)
	return value
}

// ThrottleReads limits the cgroup's reads from a volume, for each second.
func (c *Cgroup) ThrottleReads(l *Loop, operations, bytes int64) {
	c.t.Helper()
	text, err := os.ReadFile(l.Sysfs("dev"))
	Check(c.t, err)
	device := strings.TrimSpace(string(text))
	if c.unified {
		c.write(filepath.Join(c.io, "io.max"), fmt.Sprintf("%s riops=%d rbps=%d", device, operations, bytes))
		return
	}
	c.write(filepath.Join(c.io, "blkio.throttle.read_iops_device"), fmt.Sprint(device, " ", operations))
	c.write(filepath.Join(c.io, "blkio.throttle.read_bps_device"), fmt.Sprint(device, " ", bytes))
}

// PeakMemory returns the most bytes that the cgroup has used.
func (c *Cgroup) PeakMemory() int64 {
	c.t.Helper()
	text, err := os.ReadFile(filepath.Join(c.memory, c.name("memory.max_usage_in_bytes", "memory.peak")))
	Check(c.t, err)
	peak, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	Check(c.t, err)
	return peak
}

// Wrap returns a command line that joins the cgroup and then becomes argv.
func (c *Cgroup) Wrap(argv []string) []string {
	const script = `echo $$ >"$1/cgroup.procs" && echo $$ >"$2/cgroup.procs" && shift 2 && exec "$@"`
	return slices.Concat([]string{"/bin/sh", "-c", script, "sh", c.memory, c.io}, argv)
}

// Members returns the ids of the processes in the cgroup.
func (c *Cgroup) Members() (pids []int) {
	c.t.Helper()
	text, err := os.ReadFile(filepath.Join(c.memory, "cgroup.procs"))
	Check(c.t, err)
	for field := range strings.FieldsSeq(string(text)) {
		pid, err := strconv.Atoi(field)
		Check(c.t, err)
		pids = append(pids, pid)
	}
	return pids
}
