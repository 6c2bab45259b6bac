package rig

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Daemon is the two processes of a mount. Its output and its exit are those of the keeper,
// which the mount command is. PID and Signal concern the daemon that serves.
type Daemon struct {
	*Process
	PID int
}

// Signal signals the daemon that serves.
func (d *Daemon) Signal(sig unix.Signal) {
	if !d.Exited() {
		_ = unix.Kill(d.PID, sig) // it may end at any moment
	}
}

// Kill kills both processes at once, which is a power cut, and waits until they have gone.
func (d *Daemon) Kill() {
	serving, err := unix.PidfdOpen(d.PID, 0)
	alive := !d.Exited()
	if d.Process.Kill(); err != nil {
		return
	}
	defer unix.Close(serving)
	for err = unix.EINTR; alive && errors.Is(err, unix.EINTR); {
		_, err = unix.Poll([]unix.PollFd{{Fd: int32(serving), Events: unix.POLLIN}}, int(time.Minute.Milliseconds()))
	}
}

// KillDaemon kills the daemon alone, and returns once a successor serves.
func (m *Mount) KillDaemon() {
	m.t.Helper()
	m.ExpectRestarts()
	Check(m.t, unix.Kill(m.Daemon.PID, unix.SIGKILL))
	m.AwaitSuccessor()
}

// ExpectRestarts excuses the log's news of a daemon's death.
func (m *Mount) ExpectRestarts() {
	if !m.expectsRestarts {
		m.ExpectLog("the daemon has died; a successor takes over")
	}
	m.expectsRestarts = true
}

// AwaitSuccessor returns once another daemon than Daemon.PID serves, and updates that.
func (m *Mount) AwaitSuccessor() {
	m.t.Helper()
	var stats report.Mount
	Eventually(m.t, "a successor", func() bool {
		Check(m.t, m.readStats(m.Point, &stats))
		return stats.PID != m.Daemon.PID
	})
	m.Daemon.PID = stats.PID
}

// Upgrade runs dbcachefs upgrade, which must succeed.
func (m *Mount) Upgrade(flags ...string) {
	m.t.Helper()
	if result := m.CLI(append(append([]string{"upgrade"}, flags...), m.Point)...); result.Code != 0 {
		m.t.Fatalf("dbcachefs upgrade: exit status %d: %s", result.Code, result.Stderr)
	}
	m.AwaitSuccessor()
}

// AwaitChild returns a daemon of the keeper other than Daemon.PID, as soon as it has been started.
func (m *Mount) AwaitChild() (pid int) {
	m.t.Helper()
	Eventually(m.t, "a new daemon", func() bool {
		statuses, _ := filepath.Glob("/proc/[0-9]*/status")
		for _, path := range statuses {
			status, _ := os.ReadFile(path)
			pid, _ = strconv.Atoi(filepath.Base(filepath.Dir(path)))
			if pid == m.Daemon.PID || !bytes.Contains(status, fmt.Appendf(nil, "\nPPid:\t%d\n", m.Daemon.Process.PID)) {
				continue
			}
			if line, _ := os.ReadFile(filepath.Dir(path) + "/cmdline"); bytes.Contains(line, []byte("\x00--page-size=")) { // which only successors have
				return true
			}
		}
		return false
	})
	return pid
}
