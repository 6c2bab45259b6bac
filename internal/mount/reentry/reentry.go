// Package reentry makes the system calls that wait for a mount's own replies.
//
// A thread in such a call cannot be killed until its request is answered. In a
// daemon that has died, it would keep the successor waiting for good. So a keeper
// makes these calls where there is one.
package reentry

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Caller makes the calls, in this process or in another.
type Caller interface {
	// InvalidatePages drops a range of a node, and its attributes, from the kernel's cache.
	InvalidatePages(node uint64, off, n int64)
	// WriteMapped has the kernel write a mapped file's dirty pages, and reports
	// whether it found the file.
	WriteMapped(m Mapping) bool
	// RaiseModify tells those who watch a file that it was written, and reports
	// whether it could.
	RaiseModify(f File) bool
	// Made reports whether a request of that thread comes from WriteMapped.
	Made(thread uint32) bool
}

// Mapping is a file of the mount that a process maps.
type Mapping struct {
	Device, Inode uint64 // as the mount's users see them
	Process       uint32
	Start, End    uint64 // the addresses
	// Sync asks for fdatasync, which takes the file's lock, in place of sync_file_range.
	Sync bool
}

// Local makes the calls in this process.
type Local struct {
	fd       int
	watchdog watchdog
	threads  sync.Map // the ids of those in WriteMapped

	mountpoint atomic.Pointer[string] // where RaiseModify last found the mount
}

// NewLocal borrows a descriptor of /dev/fuse, for a new mount with that device number.
func NewLocal(fd int, device uint64, log *slog.Logger) *Local {
	abort, err := openAbortFile(device)
	return &Local{fd: fd, watchdog: watchdog{log: log, abort: abort, noAbort: err}}
}

// InvalidatePages implements Caller.
func (l *Local) InvalidatePages(node uint64, off, n int64) {
	l.watchdog.ensure()
	invalidate(l.fd, node, off, n)
}

// InvalidateAttributes makes the kernel ask again for a node's attributes. It never waits.
func InvalidateAttributes(fd int, node uint64) { invalidate(fd, node, -1, 0) }

func invalidate(fd int, node uint64, off, n int64) {
	var message struct {
		fuse.OutHeader
		fuse.NotifyInvalInodeOut
	}
	const size = unsafe.Sizeof(message)
	message.OutHeader = fuse.OutHeader{Length: uint32(size), Status: -fuse.NOTIFY_INVAL_INODE}
	message.NotifyInvalInodeOut = fuse.NotifyInvalInodeOut{Ino: node, Off: off, Length: n}
	_, _ = unix.Write(fd, (*[size]byte)(unsafe.Pointer(&message))[:]) // fails if the kernel has nothing to drop
}

// WriteMapped implements Caller. It opens the file through /proc and by no name, as the
// request that is being served may hold a directory's lock.
func (l *Local) WriteMapped(m Mapping) bool {
	l.watchdog.ensure()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread := uint32(unix.Gettid())
	l.threads.Store(thread, true)
	defer l.threads.Delete(thread)
	if m.writeThrough(fmt.Sprintf("/proc/%d/map_files/%x-%x", m.Process, m.Start, m.End)) { // for root only
		return true
	}
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.Process))
	return slices.ContainsFunc(descriptors, m.writeThrough)
}

// openChecked returns an O_PATH descriptor, if the path leads to that file.
func openChecked(path string, device, inode uint64) (int, error) {
	place, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	var x unix.Statx_t
	err = unix.Statx(place, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &x)
	if err != nil || unix.Mkdev(x.Dev_major, x.Dev_minor) != device || x.Ino != inode {
		_ = unix.Close(place)
		return -1, unix.ENOENT
	}
	return place, nil
}

func linkTo(fd int) string { return fmt.Sprint("/proc/self/fd/", fd) }

// writeThrough reports whether a link in /proc leads to the file.
func (m Mapping) writeThrough(link string) bool {
	place, err := openChecked(link, m.Device, m.Inode)
	if err != nil {
		return false
	}
	defer unix.Close(place)
	fd, err := unix.Open(linkTo(place), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	// What the daemon could not take is left for the file's own sync to report.
	if m.Sync {
		_ = unix.Fdatasync(fd)
	} else {
		_ = unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	}
	return true
}

// Made implements Caller.
func (l *Local) Made(thread uint32) bool {
	_, found := l.threads.Load(thread)
	return found
}

// Abort ends the connection, and with it every call that waits. Without the control
// filesystem it cannot, and the connection ends with its last descriptor.
func (l *Local) Abort() {
	if abort := l.watchdog.abort; abort != nil {
		_, _ = abort.WriteString("1") // fails once the mount has gone
	}
}

// Close returns once the watchdog has gone.
func (l *Local) Close() { l.watchdog.close() }
