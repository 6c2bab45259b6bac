package fusefs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/clients"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/hints"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
	"github.com/dbcachefs/dbcachefs/internal/mount/pagesize"
	"github.com/dbcachefs/dbcachefs/internal/mount/warm"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
	"github.com/dbcachefs/dbcachefs/internal/workload/pagecache"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

// kernelCacheTime is how long the kernel trusts a name, its absence, or a file's
// attributes. It matters only for changes made behind the mount.
const kernelCacheTime = time.Second

// fileSystem puts the parts together, and answers the kernel with their methods.
type fileSystem struct {
	*nameOps
	*attrOps
	*xattrOps
	*fileOps
	*records
	unsupported

	log      *slog.Logger
	root     int
	conn     *connection
	nodes    *nodeTable
	tree     *tree
	handles  *handleTable
	files    *fileCache
	clients  *clients.Server
	operator *operator

	inherited wal.Records // until resume
	// unflushed is set if the last sync of the mount has failed.
	unflushed bool
}

// unsupported answers all else with ENOSYS, on which the kernel stops asking and
// does the work itself.
type unsupported struct{ fuse.RawFileSystem }

// connection is the way to the kernel. It is filled in before the first request.
type connection struct {
	*loop.Conn
	device uint64 // the mount's own
}

func newFileSystem(dir, mountpoint string, o Options) (*fileSystem, error) {
	return openFileSystem(dir, mountpoint, o, nil)
}

// openFileSystem takes the root and the records from a predecessor, if the keeper has them.
func openFileSystem(dir, mountpoint string, o Options, keeper *fdstore.Store) (_ *fileSystem, err error) {
	fs := &fileSystem{
		unsupported: unsupported{fuse.NewDefaultRawFileSystem()}, log: o.Log, conn: new(connection),
		records: &records{keeper: keeper, applied: map[uint64]bool{}, pending: map[uint64]bool{}},
	}
	if fs.root, err = openRoot(dir, keeper); err != nil {
		return nil, err
	}
	if err := fs.init(dir, mountpoint, o); err != nil {
		return nil, errors.Join(err, fs.abort())
	}
	return fs, nil
}

// openRoot opens and locks the backing directory. The lock lasts as long as the keeper's copy.
func openRoot(dir string, keeper *fdstore.Store) (int, error) {
	if root, inherited := keeper.Take(rootName); inherited {
		return root, nil
	}
	root, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open %s: %w", dir, err)
	}
	// Some network filesystems cannot lock a directory, which is no reason to stop.
	if err = unix.Flock(root, unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("another mount serves %s: %w", dir, err)
	} else {
		err = keeper.Put(rootName, root)
	}
	if err != nil {
		backing.Close(root)
	}
	return root, err
}

func (fs *fileSystem) init(dir, mountpoint string, o Options) error {
	probe, err := backing.Locate(fs.root, ".")
	if err != nil {
		return fmt.Errorf("look into %s with openat2, which needs Linux 5.6: %w", dir, err)
	}
	backing.Close(probe)
	identity, err := backing.Identify(fs.root)
	if err != nil {
		return fmt.Errorf("stat %s: %w", dir, err)
	}
	if fs.records.log, fs.inherited, err = wal.Open(fs.keeper, recordsVersion, fs.log); err != nil {
		return err
	}
	if fs.inherited == nil && fs.keeper.Origin() != fdstore.NewMount {
		return damaged("the keeper has none of the filesystem")
	}
	fs.nodes, fs.handles = newNodeTable(identity, fs.records), newHandleTable(fs.records.log)
	fs.tree = &tree{root: fs.root, nodes: fs.nodes}
	// A small cache is better off with many small pages.
	const fewestPages = 256
	mounted, before := o.Cache.Size, find[mountRecord](fs.inherited, kindMount, 0)
	if before.Mounted == mounted {
		o.Cache.Size = before.Resized
	}
	if o.DetectPageSize && before.PageSize != 0 {
		o.Cache.PageSize = int(before.PageSize)
	} else if o.DetectPageSize {
		if size := pagesize.Of(dir); cmp.Or(o.MinCacheSize, o.Cache.Size) >= fewestPages*int64(size) {
			o.Cache.PageSize = size
		}
	}
	o.Cache.Disk.Owner = diskOwner(dir)
	pool, err := cache.New(o.Cache)
	if err != nil {
		return err
	}
	stats := pool.Stats()
	volume := pagecache.VolumeOf(identity.Device, stats.PageSize)
	files := &fileCache{
		log: fs.log, conn: fs.conn, nodes: fs.nodes, tree: fs.tree, pool: pool, records: fs.records,
		hints: new(hints.Manager), background: new(background), superblock: superblockOf(fs.tree.root),
	}
	files.recorder.sampler = sample.NewSampler(stats.PageSize, stats.Frames, volume.ReadAhead)
	files.kept.records, files.kept.background = fs.records, files.background
	fs.files = files
	if err := files.hints.Start(pool, fs.log, o.ConfigFile, dir, mountpoint); err != nil {
		return err
	}
	if o.TraceFile != "" {
		if files.recorder.trace, err = fs.openTrace(o.TraceFile); err != nil {
			return err
		}
	}
	if fs.clients, err = clients.Start(clients.Config{Pool: pool, Users: o.Clients, KeepAll: files.recorder.trace != nil, Log: fs.log}); err != nil {
		return err
	}
	fs.fileOps = &fileOps{conn: fs.conn, nodes: fs.nodes, tree: fs.tree, handles: fs.handles, files: files, clients: fs.clients}
	fs.operator = &operator{
		conn: fs.conn, nodes: fs.nodes, tree: fs.tree, files: files, clients: fs.clients, latency: &fs.latency,
		sizer:   &sizer{log: fs.log, pool: pool, sampler: files.recorder.sampler, records: fs.records, mounted: mounted},
		started: time.Now(), volume: volume,
	}
	fs.operator.sizer.setBounds(o.MinCacheSize-o.MinCacheSize%int64(stats.PageSize), stats.CacheSize)
	fs.operator.sizer.save()
	fs.nameOps = &nameOps{nodes: fs.nodes, tree: fs.tree, handles: fs.handles, files: files, records: fs.records, opener: fs.fileOps}
	fs.attrOps = &attrOps{nodes: fs.nodes, tree: fs.tree, files: files}
	fs.xattrOps = &xattrOps{nodes: fs.nodes, tree: fs.tree, files: files, hints: files.hints, operator: fs.operator, records: fs.records}
	return nil
}

// startTasks starts what runs for as long as the mount. stop must come before close.
func (fs *fileSystem) startTasks(dir string, o Options) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var tasks crash.Group
	tasks.Go(func() { fs.files.pruneDisk(ctx) })
	tasks.Go(func() { fs.operator.keepHistory(ctx) })
	if o.MinCacheSize != 0 {
		tasks.Go(func() { fs.operator.sizer.followMemory(ctx) })
	}
	stopWarming := func() {}
	if o.StateDir != "" {
		stopWarming = warm.Start(warmCache{fs.files.pool, fs.files}, o.StateDir, dir, fs.log).Stop
	}
	return func() {
		cancel()
		tasks.Wait()
		stopWarming()
	}
}

// close frees everything without writing. No request may be running.
func (fs *fileSystem) close() (err error) {
	if fs.clients != nil {
		fs.clients.Close()
	}
	if fs.files != nil {
		err = fs.files.close(fs.unflushed)
	}
	fs.records.log.Close()
	backing.Close(fs.root)
	return err
}

// abort gives up a start that has failed. What was inherited stays whole, for another try.
func (fs *fileSystem) abort() error {
	if fs.keeper.Origin() == fdstore.NewMount {
		return fs.close()
	}
	return fs.suspend()
}

func (fs *fileSystem) Knows(id uint64, asOpenFile bool) bool {
	n := fs.nodes.get(id)
	return n != nil && (!asOpenFile || n.file.Load() != nil)
}

func caller(in *fuse.InHeader) backing.User {
	return backing.User{UID: in.Uid, GID: in.Gid, Thread: in.Pid}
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
