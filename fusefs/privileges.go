package fusefs

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
)

// This file takes setuid, setgid and capabilities from a file when ext4 would.

// setIDBits are those of a mode that would raise the rights of whoever runs the file.
func setIDBits(mode uint32) uint32 {
	if mode&unix.S_IXGRP == 0 {
		return mode & unix.S_ISUID
	}
	return mode & (unix.S_ISUID | unix.S_ISGID)
}

// mayHavePrivileges is false if dropPrivileges has nothing to do.
func (f *file) mayHavePrivileges(unprivilegedCaller bool) bool {
	return !f.lacksCapabilities.Load() || unprivilegedCaller && f.store.Mode()&(unix.S_ISUID|unix.S_ISGID) != 0
}

// dropPrivileges comes before a change of content. The backing filesystem would
// do it only at write-back, and not at all for a daemon that is root.
func (f *file) dropPrivileges(user backing.User, unprivilegedCaller bool) error {
	if !f.mayHavePrivileges(unprivilegedCaller) {
		return nil
	}
	fd := f.store.Descriptor()
	if _, err := unix.Fgetxattr(fd, capabilities, nil); err == nil {
		// Only root may; for other daemons the first write to the device does it.
		_ = f.store.Change(fd, backing.Metadata, func() error { return unix.Fremovexattr(fd, capabilities) })
	}
	f.lacksCapabilities.Store(true)
	if !f.mayHavePrivileges(unprivilegedCaller) {
		return nil
	}
	err := f.store.Change(fd, backing.Metadata, func() error {
		if mode := f.store.Mode(); setIDBits(mode) != 0 {
			if err := unix.Fchmod(fd, mode&^setIDBits(mode)); err != nil {
				return err
			}
		}
		return dropSetGID(fd, user, unprivilegedCaller)
	})
	f.kernel.Conn.InvalidateAttributes(f.node.id)
	if errors.Is(err, unix.EPERM) {
		return nil
	}
	return err
}

// dropSetGID clears a setgid bit that has no execute bit beside it. That stays only
// for members of the file's group.
func dropSetGID(fd int, user backing.User, unprivilegedCaller bool) error {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if !unprivilegedCaller || st.Mode&(unix.S_IFMT|unix.S_ISGID|unix.S_IXGRP) != unix.S_IFREG|unix.S_ISGID || user.InGroup(st.Gid) {
		return nil
	}
	return unix.Chmod(backing.Path(fd), st.Mode&^unix.S_ISGID)
}

// mayDropSetID checks a chown(-1, -1), which the kernel lets anyone send. It sends the
// same for a writer of the file.
func (n *node) mayDropSetID(fd int, user backing.User) bool {
	var st unix.Stat_t
	if user.UID == 0 || unix.Fstat(fd, &st) != nil || st.Uid == user.UID ||
		n.identity.Type == unix.S_IFDIR || setIDBits(st.Mode) == 0 && (st.Mode&unix.S_ISGID == 0 || user.InGroup(st.Gid)) {
		return true
	}
	f := n.file.Load()
	return f != nil && f.isWritable()
}
