package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/kernelcache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Options describes a mount. Only Cache.Size must be set.
type Options struct {
	Cache cache.Config
	// MinCacheSize, unless it is 0, lets the cache shrink that far while the
	// machine or the cgroup is short of memory.
	MinCacheSize int64
	// DetectPageSize replaces Cache.PageSize with that of the database in the directory.
	DetectPageSize bool
	// Clients are the users who may use the client library, besides root and the
	// daemon's own. They can read every cached page.
	Clients []uint32
	// ConfigFile holds rules, TraceFile receives every read and write, and
	// StateDir keeps the list of hot pages across mounts.
	ConfigFile, TraceFile, StateDir string
	// MountOptions are the words of the command's -o flag.
	MountOptions []string
	// Log is slog's default if nil.
	Log *slog.Logger
}

// Server is a running mount. The process that runs it must not map or execute
// files on it, which can deadlock. Once the kernel caches pages of a file, as for a
// mapping, the process has a child, /bin/sh, until Wait returns.
type Server struct {
	fs         *fileSystem
	mountpoint string
	finish     func() error
}

// Mount serves dir on mountpoint, which may be dir itself, and returns once the
// mount is ready. If another mount serves dir, the error wraps EWOULDBLOCK.
// A mount in place is refused while another process has one of its files open.
// It clears the process's umask, since each caller brings its own.
func Mount(dir, mountpoint string, o Options) (*Server, error) {
	o.Log = cmp.Or(o.Log, slog.Default())
	o.Cache.Log = cmp.Or(o.Cache.Log, o.Log)
	fs, err := newFileSystem(dir, mountpoint, o)
	if err != nil {
		return nil, err
	}
	cancelRescue := crash.OnPanic(fs.rescue)
	disconnect, err := fs.attach(dir, mountpoint, o.MountOptions)
	if err != nil {
		cancelRescue()
		return nil, errors.Join(err, fs.close())
	}
	stopTasks := fs.startTasks(dir, o)
	return &Server{fs: fs, mountpoint: mountpoint, finish: sync.OnceValue(func() error {
		<-fs.conn.Done()
		stopTasks()
		defer disconnect()
		err := fs.files.syncAll()
		cancelRescue()
		fs.unflushed = err != nil
		return errors.Join(err, fs.close())
	})}, nil
}

func (fs *fileSystem) attach(dir, mountpoint string, options []string) (disconnect func(), err error) {
	if err := attach.CheckUnserved(fs.root, dir); err != nil {
		return nil, err
	}
	fd, err := attach.Attach(dir, mountpoint, options)
	if err != nil {
		return nil, err
	}
	if dir == mountpoint {
		if err := attach.CheckCovered(fs.root); err != nil {
			_ = unix.Close(fd) // first, or whoever waits for the handshake would hold up the detach
			return nil, errors.Join(err, attach.DetachLazily(mountpoint))
		}
	}
	unix.Umask(0)
	fs.conn.device = kernelcache.InodeAt(unix.AT_FDCWD, mountpoint).Device
	if disconnect, err = fs.serve(fd); err != nil {
		return nil, errors.Join(fmt.Errorf("serve %s: %w", mountpoint, err), attach.DetachLazily(mountpoint))
	}
	return disconnect, nil
}

// serve takes over a descriptor of /dev/fuse.
func (fs *fileSystem) serve(fd int) (disconnect func(), err error) {
	local := reentry.NewLocal(fd, fs.conn.device, fs.log)
	disconnect = func() {
		if local.Close(); fs.conn.Conn != nil {
			fs.conn.Close()
		}
		_ = unix.Close(fd)
	}
	if fs.conn.Conn, err = loop.New(fd, nil, local, fs.log); err == nil {
		err = fs.start()
	}
	if err != nil {
		disconnect()
	}
	return disconnect, err
}

func (fs *fileSystem) start() error {
	offered, err := fs.conn.Start(fs, fuse.MountOptions{
		EnableAcl:                true,
		DisableReadDirPlus:       true, // databases list directories without looking at each file
		ExplicitDataCacheControl: true,
		// With KILLPRIV_V2 the kernel stops asking for security.capability.
		// Without ASYNC_DIO, io_submit waits for each request in turn.
		ExtraCapabilities: fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_HANDLE_KILLPRIV_V2 |
			fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_ASYNC_DIO,
	})
	if err != nil {
		return err
	}
	if offered&fuse.CAP_DIRECT_IO_ALLOW_MMAP == 0 {
		fs.log.Warn("shared mmap needs Linux 6.6 and fails here with ENODEV, and with it LMDB and SQLite's WAL mode; " +
			"upgrade the kernel, or use SQLite with locking_mode=EXCLUSIVE or a rollback journal")
	}
	return nil
}

// Unmount flushes and detaches the mount; Wait then returns. If files cannot be
// flushed, which the error names, or it wraps EBUSY, the mount keeps serving.
func (s *Server) Unmount() error {
	select {
	case <-s.fs.conn.Done():
		return nil
	default:
	}
	if err := s.fs.files.syncAll(); err != nil {
		return err
	}
	return attach.Detach(s.mountpoint)
}

// Wait returns once the mount has gone, everything is on the device and the
// cache is freed. The error names the files that could not be flushed.
func (s *Server) Wait() error { return s.finish() }

// Stats describes the mount.
func (s *Server) Stats() report.Mount { return s.fs.operator.mountStats() }

// Files describes up to limit files, those with the most pages first.
func (s *Server) Files(limit int) []report.File {
	return s.fs.operator.fileStats(s.fs.nodes.root, limit, everything)
}
