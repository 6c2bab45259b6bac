// Package loop reads a FUSE connection and answers its requests. It alone
// uses go-fuse's experimental ProtocolServer.
package loop

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

// MaxTransfer is the largest read or write.
const MaxTransfer = 256 << 10

const (
	// maxBackground is how many requests the kernel sends without a caller that
	// waits for each: those of io_submit and io_uring, and a mapping's reads and
	// writes. At a millisecond each, that many exceed what a network volume serves.
	maxBackground = 64
	// invalidationPatience is far longer than an invalidation takes that is not stuck.
	invalidationPatience = time.Second
)

// Handler is a filesystem with more methods. The first four are called on the reading
// thread, and must call r.BeforeWait before they wait for anything.
type Handler interface {
	fuse.RawFileSystem
	// ReadPinned returns bytes that stay valid until r is released.
	ReadPinned(r *cache.Request, in *fuse.ReadIn) ([][]byte, fuse.Status)
	WriteAll(r *cache.Request, in *fuse.WriteIn, data []byte) fuse.Status
	// QuickAttr may decline, and GetAttr is then called.
	QuickAttr(in *fuse.GetAttrIn, out *fuse.AttrOut) bool
	// BeforeRelease comes as soon as the request is read, and must not wait.
	BeforeRelease(handle uint64)
	// Knows reports whether a node exists and, if that is asked, is an open file.
	Knows(node uint64, asOpenFile bool) bool
	// ForgetAll takes the place of Forget.
	ForgetAll(unique uint64, nodes []Forgotten)
	// Finished says that no successor will run a request again. It is not called for
	// those that the first three methods have answered.
	Finished(unique uint64)
}

// Forgotten is a number of lookups of a node that the kernel gives back.
type Forgotten struct{ Node, Lookups uint64 }

// Conn is the daemon's end of a mount.
type Conn struct {
	// Gate, if set before Start, holds new requests back until it is closed.
	Gate <-chan struct{}

	fd       int
	log      *slog.Logger
	reentry  reentry.Caller
	requests *requestStore
	loop     *loop
	counters counters
	done     chan struct{}

	inherited  bool
	unfinished []unfinished
	finishing  sync.WaitGroup

	invalidating atomic.Int32 // calls of InvalidatePages under way
}

// New borrows a descriptor of /dev/fuse until Close. The store says whether a
// predecessor has served it.
func New(fd int, store *fdstore.Store, caller reentry.Caller, log *slog.Logger) (*Conn, error) {
	requests, err := openRequestStore(store)
	if err != nil {
		return nil, err
	}
	c := &Conn{fd: fd, log: log, reentry: caller, requests: requests, done: make(chan struct{}), inherited: store.Origin() != fdstore.NewMount}
	c.loop = newLoop(c)
	if err := c.findUnfinished(); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Start completes the handshake, and serves in the background until the mount
// goes. It returns the capabilities that the kernel offered.
func (c *Conn) Start(h Handler, options fuse.MountOptions) (offered uint64, err error) {
	options.MaxWrite = MaxTransfer
	options.DisableSplice = true
	// go-fuse has nothing to say that a user could act on.
	options.Logger = slog.NewLogLogger(c.log.Handler(), slog.LevelDebug)
	options.MaxBackground = maxBackground
	options.PanicHandler = func(cause any) fuse.Status {
		crash.End(cause)
		return fuse.EIO // not reached
	}
	return c.loop.start(h, &options)
}

// Done is closed when the mount has gone and every request has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Close follows Done, or comes in place of a Start that succeeds.
func (c *Conn) Close() { c.requests.close() }

// WriteMapped has the kernel write a mapped file's dirty pages, waits for that, and
// reports whether the file was found.
func (c *Conn) WriteMapped(m reentry.Mapping) (found bool) {
	c.loop.reenter(func() { found = c.reentry.WriteMapped(m) })
	return found
}

// RaiseModify tells those who watch a file on the mount that it was written, and
// reports whether it could.
func (c *Conn) RaiseModify(f reentry.File) (raised bool) {
	c.loop.reenter(func() { raised = c.reentry.RaiseModify(f) })
	return raised
}

// IsOwn reports whether a thread's request comes from WriteMapped, perhaps a predecessor's.
func (c *Conn) IsOwn(thread uint32) bool { return c.reentry.Made(thread) }

// InvalidateAttributes makes the kernel ask again for a node's attributes.
func (c *Conn) InvalidateAttributes(node uint64) { reentry.InvalidateAttributes(c.fd, node) }

// InvalidatePages also drops a range from the kernel's cache. It may wait for
// other requests to be answered.
func (c *Conn) InvalidatePages(node uint64, off, n int64) {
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
	c.loop.reenter(func() { c.reentry.InvalidatePages(node, off, n) })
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
