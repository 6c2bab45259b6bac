// Package backing works on the directory behind a mount: direct I/O on its
// files, and access to its inodes that no symbolic link can lead astray.
package backing

import (
	"errors"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Path names the inode behind a descriptor, for the system calls that refuse
// O_PATH descriptors. It leads to a symbolic link itself, never to its target.
func Path(fd int) string { return "/proc/self/fd/" + strconv.Itoa(fd) }

// Dup duplicates a descriptor.
func Dup(fd int) (int, error) { return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0) }

// Close closes a descriptor that has no unreported write behind it.
func Close(fd int) { _ = unix.Close(fd) }

// Locate returns an O_PATH descriptor of a path below dir, which may be of any
// length. It follows no symbolic link.
func Locate(dir int, path string) (int, error) {
	if len(path) >= unix.PathMax {
		cut := strings.LastIndexByte(path[:unix.PathMax], '/')
		if cut < 0 {
			return -1, unix.ENAMETOOLONG
		}
		nearer, err := Locate(dir, path[:cut])
		if err != nil {
			return -1, err
		}
		defer Close(nearer)
		return Locate(nearer, path[cut+1:])
	}
	return retry(func() (int, error) {
		return unix.Openat2(dir, path, &unix.OpenHow{
			Flags:   unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC,
			Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS,
		})
	})
}

// Reopen opens the inode behind a descriptor anew. Where the daemon may ask for that,
// reading a file leaves its atime alone: the cache also reads what nobody has asked for.
func Reopen(fd, flags int) (int, error) {
	open := func(flags int) (int, error) {
		return retry(func() (int, error) { return unix.Open(Path(fd), flags|unix.O_CLOEXEC, 0) })
	}
	if flags&unix.O_DIRECTORY == 0 {
		if opened, err := open(flags | unix.O_NOATIME); !errors.Is(err, unix.EPERM) {
			return opened, err
		}
	}
	return open(flags)
}

// reopenAsOwner lends the owner read and write permission if need be. The kernel
// has checked the caller already; but the cache must read a write-only file to
// fill its pages, and the creator of a file with mode 0 may write to it.
func reopenAsOwner(fd, flags int) (int, error) {
	opened, err := Reopen(fd, flags)
	var st unix.Stat_t
	if !errors.Is(err, unix.EACCES) || unix.Fstat(fd, &st) != nil || int(st.Uid) != os.Geteuid() ||
		unix.Chmod(Path(fd), st.Mode|0o600) != nil {
		return opened, err
	}
	opened, err = Reopen(fd, flags)
	_ = unix.Chmod(Path(fd), st.Mode) // succeeded a moment ago
	return opened, err
}

// retry repeats a call that a signal interrupted, as happens on network filesystems.
func retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}
