package clients

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file decides what a client may have. A user id proves little: root in a
// container lacks capabilities, and a file's owner may see it on a read-only mount.

// sharesUserNamespace compares the maps of ids, since only they are open to every user.
func sharesUserNamespace(pid int32) bool {
	own, ownErr := os.ReadFile("/proc/self/uid_map")
	other, err := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", pid))
	return errors.Is(ownErr, os.ErrNotExist) || ownErr == nil && err == nil && bytes.Equal(own, other)
}

// isAdministrator reports whether a peer could remount any filesystem, and so
// change any file.
func isAdministrator(peer *unix.Ucred) bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3, Pid: peer.Pid}, &sets[0])
	return peer.Uid == 0 && peer.Pid != 0 && err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0 && sharesUserNamespace(peer.Pid)
}

// checkMayMap refuses a peer that could open the frames again for writing, unless it
// could as well reach them through the daemon's own descriptors in /proc.
func (s *Server) checkMayMap(peer *unix.Ucred) error {
	if _, control := s.memory.Regions[shared.RegionControl].Descriptors(); shared.IsProtected(control) {
		return nil
	}
	if isAdministrator(peer) || peer.Uid != 0 && sharesUserNamespace(peer.Pid) {
		return nil
	}
	return errors.New("it runs in a container, from which only a mount by root can protect the cache")
}

// directAccess returns how a process may reach the volume through a handle.
//
// The pages that it reads end up in everyone's reads, so it must be able to change the
// file anyway. The proof is the kernel's: it has let the handle be opened for writing.
func directAccess(want uint32, h *handle, p *process) (access DirectAccess, allowed bool) {
	writes := h.access&shared.AccessWrite != 0
	switch {
	case want == shared.WantWriter:
		return Write, writes
	case want != shared.WantReader && want != shared.WantDisk, h.access&shared.AccessRead == 0:
		return 0, false
	case writes:
		return Read, true
	}
	return ReadOnly, p.isAdministrator
}
