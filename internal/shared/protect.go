package shared

import (
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// This file makes descriptors through which a client cannot write.
//
// O_RDONLY is not enough, since /proc/self/fd opens the file anew, and neither is a
// mode, which the owner can change. But the new descriptor lies on the same mount as
// the old one, so a read-only mount stops everyone. A seal against writing would
// also stop the daemon from freeing memory, and its successor from mapping it.

// Reopen opens a descriptor's file anew, on the same mount.
func Reopen(fd, flags int) (int, error) {
	return unix.Open("/proc/self/fd/"+strconv.Itoa(fd), flags|unix.O_CLOEXEC, 0)
}

// ReopenReadOnly opens a descriptor's file anew, on a read-only mount of its own. That
// needs CAP_SYS_ADMIN and Linux 5.12.
func ReopenReadOnly(fd, flags int) (int, error) {
	mount, err := unix.OpenTree(fd, "", unix.AT_EMPTY_PATH|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(mount)
	const rights = unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOEXEC | unix.MOUNT_ATTR_NOSUID
	if err := unix.MountSetattr(mount, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: rights}); err != nil {
		return -1, err
	}
	return Reopen(mount, unix.O_RDONLY|flags)
}

// IsProtected reports whether a descriptor lies on a read-only mount.
func IsProtected(fd int) bool {
	var st unix.Statfs_t
	return unix.Fstatfs(fd, &st) == nil && st.Flags&unix.ST_RDONLY != 0
}

// tmpfs is two mounts of one filesystem that no path leads to.
type tmpfs struct{ writable, readOnly int }

var (
	privateTmpfs = sync.OnceValues(mountTmpfs)
	filesCreated atomic.Uint64
)

// createProtected returns two descriptors of a new file in memory. Without the right
// to mount, only the file's mode protects it.
func createProtected(name string) (writable, readOnly int, err error) {
	if fs, err := privateTmpfs(); err == nil {
		return fs.create(name)
	}
	if writable, err = createSealed(name, 0, unix.F_SEAL_SHRINK); err != nil {
		return -1, -1, err
	}
	if readOnly, err = Reopen(writable, unix.O_RDONLY); err != nil {
		_ = unix.Close(writable)
	}
	return writable, readOnly, err
}

func createSealed(name string, size, seals int) (int, error) {
	fd, err := unix.MemfdCreate("dbcachefs-"+name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return -1, err
	}
	if err = errors.Join(unix.Ftruncate(fd, int64(size)), unix.Fchmod(fd, 0o400)); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, seals)
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (fs tmpfs) create(name string) (writable, readOnly int, err error) {
	// Tools show the file under one name, whichever way it was made.
	name = fmt.Sprintf("memfd:dbcachefs-%s %d", name, filesCreated.Add(1))
	writable, err = unix.Openat(fs.writable, name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o400)
	if err != nil {
		return -1, -1, err
	}
	if readOnly, err = unix.Openat(fs.readOnly, name, unix.O_RDONLY|unix.O_CLOEXEC, 0); err != nil {
		_ = unix.Close(writable)
	}
	_ = unix.Unlinkat(fs.writable, name, 0) // nothing else knows the name
	return writable, readOnly, err
}

// mountTmpfs works in the mount namespace of a thread that ends with the call. Before
// Linux 6.15, a mount can be copied only while it is in a namespace.
func mountTmpfs() (fs tmpfs, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			fs, err = mountInOwnNamespace()
			return
		}
		defer runtime.UnlockOSThread() // the main thread would never end
		fs, err = mountTmpfs()
	}()
	<-done
	return fs, err
}

func mountInOwnNamespace() (fs tmpfs, err error) {
	const (
		place = "/proc" // any directory will do
		flags = unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC | unix.MS_NOATIME
	)
	open := func(fd *int) (err error) {
		*fd, err = unix.Open(place, unix.O_PATH|unix.O_CLOEXEC, 0)
		return err
	}
	fs = tmpfs{-1, -1}
	for _, step := range []func() error{
		func() error { return unix.Unshare(unix.CLONE_NEWNS) },
		func() error { return unix.Mount("", place, "", unix.MS_PRIVATE, "") },
		func() error { return unix.Mount("dbcachefs", place, "tmpfs", flags, "size=0,nr_inodes=0,mode=700") },
		func() error { return open(&fs.writable) },
		func() error { return unix.Mount(place, place, "", unix.MS_BIND, "") },
		func() error { return unix.Mount("", place, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY|flags, "") },
		func() error { return open(&fs.readOnly) },
	} {
		if err := step(); err != nil {
			_ = unix.Close(fs.writable)
			return fs, err
		}
	}
	return fs, nil
}
