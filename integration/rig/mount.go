package rig

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

var complaint = regexp.MustCompile(`(?i)\b(warn|warning|error|panic|fatal)\b|DATA RACE`)

// Options describe a mount. The zero value mounts a new scratch directory on
// another.
type Options struct {
	Runner           // how the daemon is run
	Backing string   // an existing directory to serve
	InPlace bool     // mount over the backing directory
	Flags   []string // of dbcachefs mount
	Binary  string   // in place of Binary()
}

// Mount is a mount served by a child process. At cleanup it is unmounted, and
// the test fails if the daemon logged a warning, kept a closed file open, or
// exited with an error.
type Mount struct {
	Options
	Point  string  // the mountpoint
	Daemon *Daemon // replaced by each Start

	t        T
	expected []*regexp.Regexp
	daemons  []*Process

	expectsRestarts bool
}

// New mounts a new scratch directory with the given flags of dbcachefs mount.
func New(t T, flags ...string) *Mount {
	t.Helper()
	return NewMount(t, Options{Flags: flags})
}

// NewMount mounts a directory.
func NewMount(t T, o Options) *Mount {
	t.Helper()
	if _, err := os.Stat("/dev/fuse"); err != nil {
		Missing(t, "/dev/fuse")
	}
	m := &Mount{Options: o, t: t}
	if m.Binary == "" {
		m.Binary = Binary(t)
	}
	if m.Backing == "" {
		m.Backing = m.scratch()
	}
	m.Point = m.Backing
	if !m.InPlace {
		m.Point = m.scratch()
	}
	t.Cleanup(m.checkLog)
	t.Cleanup(m.Detach)
	t.Cleanup(func() {
		defer func() {
			if m.Daemon != nil {
				m.Daemon.Kill()
			}
		}()
		if m.Daemon != nil && !m.Daemon.Exited() && !t.Failed() {
			m.Unmount()
		}
	})
	m.Start()
	return m
}

func (m *Mount) scratch() string {
	dir := Dir(m.t)
	if m.User != nil {
		Check(m.t, os.Chown(dir, int(m.User.UID), int(m.User.GID)))
	}
	return dir
}

// lasting keeps a process out of the cleanup order: a daemon that was started
// again must still outlive what was set up on its mount.
type lasting struct{ T }

func (lasting) Cleanup(func()) {}

// Start starts the daemon again after Unmount or Kill, with the present Flags.
// Those in DBCACHEFS_MOUNT_FLAGS come before them.
func (m *Mount) Start() {
	m.t.Helper()
	args := append(append([]string{"mount"}, strings.Fields(os.Getenv("DBCACHEFS_MOUNT_FLAGS"))...), m.Flags...)
	args = append(args, m.Backing)
	if !m.InPlace {
		args = append(args, m.Point)
	}
	m.Daemon = &Daemon{Process: m.Runner.Start(lasting{m.t}, m.Binary, args...)}
	m.daemons = append(m.daemons, m.Daemon.Process)
	var stats report.Mount
	Eventually(m.t, "the mount", func() bool {
		return m.Daemon.Exited() || m.readStats(m.Point, &stats) == nil
	})
	if m.Daemon.Exited() {
		m.t.Fatalf("dbcachefs %s: exit status %d", strings.Join(args, " "), m.Daemon.Wait().Code)
	}
	m.Daemon.PID = stats.PID
}

// Path returns a path on the mount.
func (m *Mount) Path(elem ...string) string { return filepath.Join(m.Point, filepath.Join(elem...)) }

// BackingPath returns a path in the backing directory.
func (m *Mount) BackingPath(elem ...string) string {
	return filepath.Join(m.Backing, filepath.Join(elem...))
}

// CLI runs dbcachefs as the mount's owner.
func (m *Mount) CLI(args ...string) Result {
	m.t.Helper()
	return Runner{User: m.User}.Try(m.t, m.Binary, args...)
}

// Unmount runs dbcachefs unmount, which must succeed, as must the daemon.
func (m *Mount) Unmount() {
	m.t.Helper()
	var open []string
	if !poll(20*time.Second, func() bool { open = m.OpenFiles(); return len(open) == 0 }) {
		m.t.Errorf("the daemon still holds %d files open: %q", len(open), open[:min(len(open), 10)])
	}
	// A process that a parallel test has just forked holds our descriptors for a moment.
	var result Result
	poll(2*time.Second, func() bool { result = m.CLI("unmount", m.Point); return !strings.Contains(result.Stderr, "busy") })
	if result.Code != 0 {
		m.t.Fatalf("dbcachefs unmount: exit status %d: %s", result.Code, result.Stderr)
	}
	if code := m.Daemon.Wait().Code; code != 0 {
		m.t.Errorf("the daemon's exit status is %d", code)
	}
}

// Remount unmounts and mounts again, which empties the cache.
func (m *Mount) Remount() {
	m.t.Helper()
	m.Unmount()
	m.Start()
}

// Kill ends the daemon and its keeper with SIGKILL, and leaves the stale mount in place.
func (m *Mount) Kill() { m.Daemon.Kill() }

// Detach removes whatever is mounted on the mountpoint, without flushing.
func (m *Mount) Detach() {
	mounts, _ := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) {
		return i.Mountpoint != m.Point || i.FSType != "fuse.dbcachefs", false
	})
	for range mounts {
		Detach(m.t, m.Point)
	}
}

// Detach lazily unmounts a FUSE mount.
func Detach(t T, point string) {
	if unix.Unmount(point, unix.MNT_DETACH) != nil {
		Try(t, "fusermount3", "-uz", point)
	}
}

// ExpectLog excuses the warnings and errors that match a regular expression.
func (m *Mount) ExpectLog(pattern string) {
	m.expected = append(m.expected, regexp.MustCompile(pattern))
}

// Log returns what the mount's daemons have logged so far.
func (m *Mount) Log() string {
	var all strings.Builder
	for _, d := range m.daemons {
		all.WriteString(d.Stderr())
	}
	return all.String()
}

func (m *Mount) checkLog() {
	log := m.Log()
	for line := range strings.Lines(log) {
		excused := !complaint.MatchString(line)
		for _, pattern := range m.expected {
			excused = excused || pattern.MatchString(line)
		}
		if !excused {
			m.t.Errorf("the daemon complained: %s", line)
			break
		}
	}
	if m.t.Failed() && log != "" {
		const keep = 20_000 // a panic's cause comes first
		m.t.Logf("the daemon's log:\n%s", log[:min(len(log), keep)])
	}
}

// Stats returns the statistics of the mount.
func (m *Mount) Stats() (stats report.Mount) {
	m.t.Helper()
	Check(m.t, m.readStats(m.Point, &stats))
	return stats
}

// FileStats returns the statistics of a file, named from the mount's root.
func (m *Mount) FileStats(name string) (stats report.File) {
	m.t.Helper()
	Check(m.t, m.readStats(m.Path(name), &stats))
	return stats
}

func (m *Mount) readStats(path string, into any) error {
	read := func() error {
		buf := make([]byte, 64<<10)
		n, err := unix.Getxattr(path, "user.dbcachefs.stats", buf)
		if err != nil {
			return fmt.Errorf("statistics of %s: %w", path, err)
		}
		return json.Unmarshal(buf[:n], into)
	}
	if m.User != nil {
		return m.User.Do(read) // a user's mount is closed even to root
	}
	return read()
}

// Descriptors returns the /proc paths of the daemon's descriptors, and of its keeper's.
func (m *Mount) Descriptors() []string {
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.Daemon.PID))
	kept, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.Daemon.Process.PID))
	return append(paths, kept...)
}

// OpenFiles returns the regular backing files that the daemon holds open.
func (m *Mount) OpenFiles() []string {
	var open []string
	for _, fd := range m.Descriptors() {
		target, _ := os.Readlink(fd)
		if !strings.HasPrefix(target, m.Backing+"/") {
			continue
		}
		if info, err := os.Stat(fd); err == nil && info.Mode().IsRegular() {
			open = append(open, target)
		}
	}
	return open
}

// PeakRSS returns the most memory that the daemon has had resident, in bytes.
func (m *Mount) PeakRSS() int64 {
	m.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", m.Daemon.PID))
	_, after, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	_, scanErr := fmt.Sscan(after, &kib)
	Check(m.t, cmp.Or(err, scanErr))
	return kib << 10
}
