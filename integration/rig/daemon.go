package rig

import (
	"errors"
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
