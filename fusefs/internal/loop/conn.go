// Package loop reads a FUSE connection and answers its requests. It alone
// uses go-fuse's experimental ProtocolServer, and offers go-fuse's own loop as a
// fallback.
package loop

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// MaxTransfer is the largest read or write. Each worker has a buffer that large.
const MaxTransfer = 256 << 10

const (
	// maxBackground is how many requests the kernel sends without a caller that
	// waits for each: those of io_submit and io_uring, and a mapping's reads and
	// writes. At a millisecond each, that many exceed what a network volume serves.
	maxBackground = 64
	// invalidationPatience is far longer than an invalidation takes that is not stuck.
	invalidationPatience = time.Second
)

// Handler is a filesystem with four methods that are called on the reading
// thread. They must call r.BeforeWait before they wait for anything.
type Handler interface {
	fuse.RawFileSystem
	// ReadPinned returns bytes that stay valid until r is released.
	ReadPinned(r *cache.Request, in *fuse.ReadIn) ([][]byte, fuse.Status)
	WriteAll(r *cache.Request, in *fuse.WriteIn, data []byte) fuse.Status
	// QuickAttr may decline, and GetAttr is then called.
	QuickAttr(in *fuse.GetAttrIn, out *fuse.AttrOut) bool
	// Knows reports whether a node exists and, if that is asked, is an open file.
	Knows(node uint64, asOpenFile bool) bool
}

// Conn is the daemon's end of a mount.
type Conn struct {
	fd       int
	log      *slog.Logger
	counters counters
	done     chan struct{}
	watchdog watchdog

	invalidating atomic.Int32 // calls of InvalidatePages under way
}

// New takes over a blocking descriptor of /dev/fuse, for a mount with that device number.
func New(fd int, device uint64, log *slog.Logger) *Conn {
	abort, err := openAbortFile(device)
	return &Conn{fd: fd, log: log, done: make(chan struct{}), watchdog: watchdog{log: log, abort: abort, noAbort: err}}
}

// Start completes the handshake, and serves in the background until the mount
// goes. It returns the capabilities that the kernel offered.
func (c *Conn) Start(h Handler, options fuse.MountOptions, stock bool) (offered uint64, err error) {
	options.MaxWrite = MaxTransfer
	options.DisableSplice = true
	// go-fuse has nothing to say that a user could act on.
	options.Logger = slog.NewLogLogger(c.log.Handler(), slog.LevelDebug)
	options.MaxBackground = maxBackground
	options.PanicHandler = func(cause any) fuse.Status {
		crash.End(cause)
		return fuse.EIO // not reached
	}
	if stock {
		return c.startStock(h, &options)
	}
	return c.startLoop(h, &options)
}

// Done is closed when the mount has gone and every request has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Close ends the connection. It follows Done, or a failed Start.
func (c *Conn) Close() {
	c.watchdog.close()
	_ = unix.Close(c.fd)
}

// BeforeWaitOnMount must come before a system call that may wait for the daemon's own
// replies. Without it, a daemon that is killed during the call would never exit.
func (c *Conn) BeforeWaitOnMount() { c.watchdog.ensure() }

// InvalidateAttributes makes the kernel ask again for a node's attributes.
func (c *Conn) InvalidateAttributes(node uint64) { c.invalidate(node, -1, 0) }

// InvalidatePages also drops a range from the kernel's cache. It may wait for
// other requests to be answered.
func (c *Conn) InvalidatePages(node uint64, off, n int64) {
	c.BeforeWaitOnMount()
	defer c.invalidating.Add(-1)
	if c.invalidating.Add(1) < maxBackground {
		c.invalidate(node, off, n)
		return
	}
	// Asynchronous writes that wait here may fill the kernel's background queue,
	// while the read or write of the page that they wait for stands behind them.
	// So the last of them gives way in the end, and its pages are dropped later.
	done := make(chan struct{})
	go func() {
		defer crash.Guard()
		c.invalidate(node, off, n)
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(invalidationPatience):
	}
}

func (c *Conn) invalidate(node uint64, off, n int64) {
	var message struct {
		fuse.OutHeader
		fuse.NotifyInvalInodeOut
	}
	message.OutHeader = fuse.OutHeader{Length: uint32(unsafe.Sizeof(message)), Status: -fuse.NOTIFY_INVAL_INODE}
	message.NotifyInvalInodeOut = fuse.NotifyInvalInodeOut{Ino: node, Off: off, Length: n}
	_, _ = unix.Write(c.fd, bytesOf(&message)) // fails if the kernel has nothing to drop
}

// The ioctls of /dev/fuse.
const (
	backingOpen  = 0x4010e501
	backingClose = 0x4004e502
)

// OpenPassthrough lets the kernel serve handles straight from the file behind
// fd, and returns the id by which replies to OPEN ask for that.
func (c *Conn) OpenPassthrough(fd int) (int32, error) {
	request := fuse.BackingMap{Fd: int32(fd)}
	id, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(c.fd), backingOpen, uintptr(unsafe.Pointer(&request)))
	if errno != 0 {
		return 0, errno
	}
	return int32(id), nil
}

// ClosePassthrough gives an id up.
func (c *Conn) ClosePassthrough(id int32) {
	_ = unix.IoctlSetPointerInt(c.fd, backingClose, int(id)) // fails only once the mount has gone
}

func (c *Conn) logFailure(what string, errno unix.Errno) {
	level := slog.LevelError
	if errno == unix.ENOENT || errno == unix.ENODEV { // the request or the mount has gone
		level = slog.LevelDebug
	}
	c.log.Log(context.Background(), level, what, "error", errno)
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}
