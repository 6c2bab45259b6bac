// Package attach attaches and detaches FUSE mounts, and checks beforehand
// that a mount is safe to make.
package attach

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const (
	subtype = "dbcachefs"
	// FSType is the filesystem type in the mount table.
	FSType = "fuse." + subtype
	// fixedOptions leave permission checks to the kernel, and bound a READ
	// to the size of the daemon's reply buffers.
	fixedOptions = "default_permissions,max_read=262144"
	device       = "/dev/fuse"
)

// Attach mounts an empty FUSE filesystem, named after source, on mountpoint.
// It returns the blocking, close-on-exec descriptor on which to serve it.
func Attach(source, mountpoint string, options []string) (devFuseFD int, err error) {
	root := os.Geteuid() == 0
	s := settings{flags: inheritedFlags(source), allowOther: root}
	if err := s.apply(options); err != nil {
		return -1, err
	}
	if root {
		fd, err := attachDirectly(source, mountpoint, s)
		if errors.Is(err, unix.EPERM) {
			err = fmt.Errorf("%w; a container needs --device /dev/fuse --cap-add SYS_ADMIN", err)
		}
		return fd, err
	}
	return attachWithHelper(source, mountpoint, s)
}

func attachDirectly(source, mountpoint string, s settings) (int, error) {
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open %s: %w", device, err)
	}
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,allow_other,%s",
		fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), fixedOptions)
	if err := unix.Mount(source, mountpoint, FSType, s.flags, data); err != nil {
		_ = unix.Close(fd)
		return -1, fmt.Errorf("mount on %s: %w", mountpoint, err)
	}
	return fd, nil
}

// Detach unmounts mountpoint. The error wraps EBUSY if it is in use.
func Detach(mountpoint string) error {
	return detach(mountpoint, false)
}

// DetachLazily takes mountpoint out of the tree even if it is in use. The
// filesystem lives on until its last file is closed.
func DetachLazily(mountpoint string) error {
	return detach(mountpoint, true)
}

func detach(mountpoint string, lazily bool) error {
	if os.Geteuid() != 0 {
		return detachWithHelper(mountpoint, lazily)
	}
	flags := unix.UMOUNT_NOFOLLOW
	if lazily {
		flags |= unix.MNT_DETACH
	}
	if err := unix.Unmount(mountpoint, flags); err != nil {
		return fmt.Errorf("unmount %s: %w", mountpoint, err)
	}
	return nil
}
