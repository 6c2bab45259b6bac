package attach

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A passing stat or statfs makes a mount busy for a moment.
	busyRetries = 10
	busyPause   = 20 * time.Millisecond
	// namespaceTimeout covers namespaces that copied the mount and are about to end.
	namespaceTimeout = 5 * time.Second
)

// ErrMountedElsewhere means that a bind mount or another mount namespace keeps
// a detached filesystem, and its daemon, alive.
var ErrMountedElsewhere = errors.New("it is still mounted elsewhere, where the daemon keeps serving it")

// ErrDaemonFailed means that the daemon's last flush, or the daemon itself, failed.
var ErrDaemonFailed = errors.New("its daemon ended with an error, so writes may be lost; see its log")

// Shutdown detaches the mount, and waits for the last flush and the end of a process:
// the keeper, or the daemon if there is none.
func (m Mount) Shutdown(daemonPID int) error {
	// The kernel reports IN_UNMOUNT when a filesystem's last mount goes.
	watch, err := unix.InotifyInit1(unix.IN_CLOEXEC)
	if err == nil {
		defer unix.Close(watch)
		_, err = unix.InotifyAddWatch(watch, m.Mountpoint, unix.IN_UNMOUNT)
	}
	watching := err == nil
	daemon, err := openDaemon(daemonPID)
	if err == nil {
		defer unix.Close(daemon)
	}
	found := err == nil

	if err := m.detachWhenIdle(); err != nil {
		return err
	}
	if m.hasAnotherName() || watching && !readable(watch, namespaceTimeout) {
		if remnants := m.Remnants(); remnants != "" {
			return fmt.Errorf("%w: %s", ErrMountedElsewhere, remnants)
		}
		return ErrMountedElsewhere
	}
	if !found {
		return m.awaitLock()
	}
	for !readable(daemon, time.Minute) {
		continue // a slow device takes as long as it takes
	}
	if exitStatus(daemon, daemonPID) != 0 {
		return fmt.Errorf("%s is unmounted, but %w", m.Mountpoint, ErrDaemonFailed)
	}
	return nil
}

// hasAnotherName reports whether this namespace has a bind mount of m.
func (m Mount) hasAnotherName() bool {
	mounts, _ := list() // without a table, the wait for IN_UNMOUNT still tells
	return slices.ContainsFunc(mounts, func(other Mount) bool { return other.Dir == m.Dir && !other.Stale() })
}

// exitStatus is the wait status of a process that has ended and is not our
// child, or 0 if that is unknown. /proc has it until the process is reaped,
// and from Linux 6.15 on the pidfd has it afterwards.
func exitStatus(pidfd, pid int) int {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// These are fields 3 and 52 of proc(5), counted from the end of the name.
	const stateField, exitField = 0, 49
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) > exitField && fields[stateField] == "Z" {
		status, _ := strconv.Atoi(fields[exitField])
		return status
	}
	info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
	if unix.IoctlPidfdInfo(pidfd, &info) != nil || info.Mask&unix.PIDFD_INFO_EXIT == 0 {
		return 0
	}
	return int(info.Exit_code)
}

// openDaemon returns a pidfd, unless pid is a number of another PID namespace.
func openDaemon(pid int) (int, error) {
	p := &process{proc: fmt.Sprintf("/proc/%d", pid)}
	if p.holdings(); !p.hasFUSE {
		return -1, unix.ESRCH
	}
	return unix.PidfdOpen(pid, 0)
}

// WarnIfKept is for the daemon, which should end soon after its mount is detached.
func (m Mount) WarnIfKept(log *slog.Logger) {
	time.Sleep(namespaceTimeout)
	if remnants := m.Remnants(); remnants != "" {
		log.Warn("the mount is detached, but the daemon keeps serving", "reason", remnants)
	}
}

// WhenIdle calls unmount again, for a short while, if it fails with EBUSY.
func WhenIdle(unmount func() error) error {
	for range busyRetries {
		if err := unmount(); !errors.Is(err, unix.EBUSY) {
			return err
		}
		time.Sleep(busyPause)
	}
	return unmount()
}

func (m Mount) detachWhenIdle() error {
	if err := WhenIdle(func() error { return Detach(m.Mountpoint) }); !errors.Is(err, unix.EBUSY) {
		return err
	}
	if held := holdingsOn(m.device); len(held) > 0 {
		return fmt.Errorf("%s is busy and stays mounted: %s uses %s; stop %s, then unmount again",
			m.Mountpoint, held[0].process, held[0].path(), nameAll(holdersOf(held)))
	}
	return fmt.Errorf("%s is busy and stays mounted; stop what uses it, then unmount again", m.Mountpoint)
}

func readable(fd int, timeout time.Duration) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(timeout.Milliseconds()))
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}
