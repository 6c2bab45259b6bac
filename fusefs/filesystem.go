package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/clients"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/pagesize"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// kernelCacheTime is how long the kernel trusts a name, its absence, or a file's
// attributes. It matters only for changes made behind the mount.
const kernelCacheTime = time.Second

// fileSystem answers the kernel. What it lacks gets ENOSYS, on which the kernel
// stops asking and does the work itself.
type fileSystem struct {
	fuse.RawFileSystem
	log       *slog.Logger
	root      int    // the backing directory, opened before it may be covered
	device    uint64 // the mount's own
	conn      *loop.Conn
	pool      *cache.Pool
	clients   *clients.Server
	sampler   *sample.Sampler
	trace     *trace.Writer // nil unless asked for
	responder control.Responder
	remarks   remarks
	viewing   sync.Mutex // held while a thread has a viewer's ids; it comes before all other locks
	hints     hints.Manager
	sizing    sizing
	latency   latencies

	handlesIssued atomic.Uint64

	names      sync.RWMutex
	nodes      nodeTable
	committers committers

	// running is shared by whoever uses the pool on behalf of no request.
	running sync.RWMutex
	closed  bool
	// unflushed is set if the last sync of the mount has failed.
	unflushed bool

	warnBuffered, warnPassthrough sync.Once
}

func newFileSystem(dir, mountpoint string, o Options) (*fileSystem, error) {
	root, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	fs := &fileSystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), log: o.Log, root: root}
	if err := fs.init(dir, mountpoint, o); err != nil {
		return nil, errors.Join(err, fs.close())
	}
	return fs, nil
}

func (fs *fileSystem) init(dir, mountpoint string, o Options) error {
	// Some network filesystems cannot lock a directory, which is no reason to stop.
	if err := unix.Flock(fs.root, unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("another mount serves %s: %w", dir, err)
	}
	probe, err := backing.Locate(fs.root, ".")
	if err != nil {
		return fmt.Errorf("look into %s with openat2, which needs Linux 5.6: %w", dir, err)
	}
	backing.Close(probe)
	identity, err := backing.Identify(fs.root)
	if err != nil {
		return fmt.Errorf("stat %s: %w", dir, err)
	}
	fs.nodes.init(identity)
	// A small cache is better off with many small pages.
	const fewestPages = 256
	if o.DetectPageSize {
		if size := pagesize.Of(dir); cmp.Or(o.MinCacheSize, o.Cache.Size) >= fewestPages*int64(size) {
			o.Cache.PageSize = size
		}
	}
	o.Cache.Disk.Owner = diskOwner(dir)
	if fs.pool, err = cache.New(o.Cache); err != nil {
		return err
	}
	stats := fs.pool.Stats()
	fs.sizing.governor.Max = stats.CacheSize
	fs.sampler = sample.NewSampler(stats.PageSize, stats.Frames)
	if err := fs.hints.Start(fs.pool, fs.log, o.ConfigFile, dir, mountpoint); err != nil {
		return err
	}
	if o.TraceFile != "" {
		if fs.trace, err = trace.Create(o.TraceFile, fs.log); err != nil {
			return err
		}
	}
	fs.clients, err = clients.Start(clients.Config{Pool: fs.pool, Users: o.Clients, KeepAll: fs.trace != nil, Log: fs.log})
	return err
}

// close frees everything without writing. No request may be running.
func (fs *fileSystem) close() (err error) {
	if fs.clients != nil {
		fs.clients.Close()
	}
	fs.hints.Stop()
	fs.running.Lock()
	defer fs.running.Unlock()
	fs.closed = true
	for _, f := range fs.nodes.allFiles() {
		f.suspendOnDisk()
		f.cached.Remove(true)
		f.store.Abandon()
	}
	fs.nodes.close()
	if fs.pool != nil {
		if fs.unflushed { // the disk cache may have bytes that the volume has lost
			fs.pool.PruneDisk(func(string, cache.Version) bool { return false })
		}
		fs.pool.Close()
	}
	if fs.trace != nil {
		err = fs.trace.Close()
	}
	backing.Close(fs.root)
	return err
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	var st syscall.Statfs_t
	err := fs.with(fs.nodes.get(in.NodeId), func(fd int) error { return syscall.Fstatfs(fd, &st) })
	out.FromStatfsT(&st)
	return status(err)
}

func status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	errno, found := errors.AsType[unix.Errno](err)
	switch {
	case !found:
		return fuse.EIO
	case errno == unix.ENOSYS: // would make the kernel skip the operation from now on, even fsync
		return fuse.ENOTSUP
	}
	return fuse.Status(errno)
}
