package mounting

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A passing stat or statfs makes a mount busy for a moment.
	busyRetries = 10
	busyPause   = 20 * time.Millisecond
	// lingerPatience covers namespaces that copied the mount and are about to end.
	lingerPatience = 5 * time.Second
)

// ErrMountedElsewhere means that a bind mount or another mount namespace keeps
// a detached filesystem, and its daemon, alive.
var ErrMountedElsewhere = errors.New("it is still mounted elsewhere (a bind mount or a container), where the daemon keeps serving it")

// FlushMappings hands the daemon the dirty pages of shared mappings, which
// live in the kernel's cache.
func (m Mount) FlushMappings() error {
	root, err := os.Open(m.Mountpoint)
	if err != nil {
		return err
	}
	defer root.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(root.Fd())))
}

// Shutdown detaches the mount, and waits until the daemon has finished its
// last flush and exited.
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
	if watching && !readable(watch, lingerPatience) {
		return ErrMountedElsewhere
	}
	if !found {
		return awaitLock(m.Dir)
	}
	for !readable(daemon, time.Minute) {
		continue // a slow device takes as long as it takes
	}
	return nil
}

// openDaemon returns a pidfd, unless pid is a number of another PID namespace.
func openDaemon(pid int) (int, error) {
	proc := fmt.Sprintf("/proc/%d", pid)
	if len(heldPaths(proc, device)) == 0 {
		return -1, unix.ESRCH
	}
	return unix.PidfdOpen(pid, 0)
}

func (m Mount) detachWhenIdle() error {
	for range busyRetries {
		if err := Detach(m.Mountpoint); !errors.Is(err, unix.EBUSY) {
			return err
		}
		time.Sleep(busyPause)
	}
	if u, found := findUser(m.Mountpoint); found {
		return fmt.Errorf("%s is busy and stays mounted: %s uses %s; stop it, then unmount again", m.Mountpoint, u, u.path)
	}
	return fmt.Errorf("%s is busy and stays mounted; stop what uses it, then unmount again", m.Mountpoint)
}

func readable(fd int, patience time.Duration) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(patience.Milliseconds()))
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}
