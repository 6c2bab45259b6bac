package keeper

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// This file is for the commands that speak to a mount's keeper.

// ErrNoKeeper is the answer for a mount that has none, or none that this process can reach.
var ErrNoKeeper = errors.New("the mount has no keeper")

// connection leads to a keeper.
type connection struct {
	*socket
	pid int    // 0 from another PID namespace
	key string // its descriptor's number
}

// dial finds the keeper of the mount with that device number. Anyone can listen on
// such a name, so the process must be the mount's owner's.
func dial(device uint64, owner int) (connection, error) {
	table, err := os.ReadFile("/proc/net/unix")
	if err != nil {
		return connection{}, err
	}
	for _, name := range strings.Fields(string(table)) {
		rest, found := strings.CutPrefix(name, socketPrefix(device))
		if !found {
			continue
		}
		fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return connection{}, err
		}
		if unix.Connect(fd, &unix.SockaddrUnix{Name: name}) == nil {
			if peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil && int(peer.Uid) == owner {
				key, _, _ := strings.Cut(rest, "-")
				return connection{&socket{fd: fd}, int(peer.Pid), key}, unix.SetNonblock(fd, false)
			}
		}
		closeAll(fd)
	}
	return connection{}, ErrNoKeeper
}

// PID returns the process of a mount's keeper, or 0 if it cannot be seen.
func PID(device uint64, owner int) int {
	s, err := dial(device, owner)
	if err == nil {
		s.close()
	}
	return s.pid
}

// Request describes an upgrade.
type Request struct {
	// Changes are flags of mount. The others keep their values, or with Defaults lose them.
	Changes  Settings
	Defaults bool
	// IfChanged leaves the daemon alone if it has these flags already.
	IfChanged bool
}

// Upgrade has the running program take a mount over, and returns once it serves.
func Upgrade(device uint64, owner int, r Request) error {
	if !mayUpgrade(os.Geteuid(), owner) {
		return errors.New("only root and the user who mounted it may upgrade a mount")
	}
	s, err := dial(device, owner)
	if err != nil {
		return err
	}
	defer s.close()
	key, err := unix.Open(fmt.Sprintf("/proc/%d/fd/%s", s.pid, s.key), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("only root and the user who mounted it may upgrade a mount, and not with fewer rights, as in a container: %w", err)
	}
	defer closeAll(key)
	program, err := unix.Open("/proc/self/exe", unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open this program: %w", err)
	}
	defer closeAll(program)
	var reply message
	if err = s.send(message{Kind: kindUpgrade, Settings: &r.Changes, Defaults: r.Defaults, IfChanged: r.IfChanged, fds: []int{program, key}}); err == nil {
		reply, err = s.receive()
	}
	switch {
	case err != nil:
		return fmt.Errorf("the keeper gave no answer, so the mount may have ended; see its log: %w", err)
	case reply.Kind != kindDone:
		return errors.New(string(reply.Error))
	}
	return nil
}
