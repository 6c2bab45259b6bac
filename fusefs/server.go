package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/kernelcache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/loop"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/mount/reentry"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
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
// mapping, the process has a child, /bin/sh, until Wait returns. The mount ends
// with the process, as in a power cut.
type Server struct {
	fs         *fileSystem
	mountpoint string
	finish     func() error

	// Both are nil without a keeper.
	link  *keeper.Link
	store *fdstore.Store

	device     int            // /dev/fuse
	local      *reentry.Local // nil with a keeper
	startTasks func() (stop func())

	// ending is taken for good by the end of the mount, or by a handover.
	ending    sync.Mutex
	stopTasks func()
}

// Mount serves dir on mountpoint, which may be dir itself, and returns once the
// mount is ready. If another mount serves dir, the error wraps EWOULDBLOCK.
// A mount in place is refused while another process has one of its files open.
// It clears the process's umask, since each caller brings its own.
func Mount(dir, mountpoint string, o Options) (*Server, error) {
	o.Log = cmp.Or(o.Log, slog.Default())
	o.Cache.Log = cmp.Or(o.Cache.Log, o.Log)
	s := &Server{mountpoint: mountpoint, link: keeper.Current(), device: -1}
	if err := s.build(dir, o); err != nil {
		return nil, markDamage(err)
	}
	s.fs.mappable.all = slices.Contains(o.MountOptions, "mmap_all")
	cancelRescue := crash.OnPanic(s.rescue)
	if err := s.connect(dir, o.MountOptions); err != nil {
		cancelRescue()
		return nil, markDamage(errors.Join(err, s.fs.abort()))
	}
	s.startTasks = func() func() { return s.fs.startTasks(dir, o) }
	s.stopTasks = s.startTasks()
	s.finish = sync.OnceValue(func() error {
		<-s.fs.conn.Done()
		s.ending.Lock()
		s.stopTasks()
		defer s.disconnect()
		err := s.fs.files.syncAll()
		cancelRescue()
		if s.link != nil {
			s.link.Ending()
		}
		s.fs.unflushed = err != nil
		return errors.Join(err, s.fs.close())
	})
	if s.link != nil {
		s.resizeAsGiven(o.Cache.Size)
		crash.Go(s.obey)
	}
	return s, nil
}

// build makes the filesystem, from what a predecessor has left if there is one.
func (s *Server) build(dir string, o Options) (err error) {
	if s.link == nil {
		s.fs, err = newFileSystem(dir, s.mountpoint, o)
		return err
	}
	if s.store, err = s.link.TakeOver(formats); err != nil {
		return err
	}
	takeover, release, err := s.inheritPages()
	if err != nil {
		return err
	}
	defer release()
	o.Cache.Takeover = takeover
	if s.fs, err = openFileSystem(dir, s.mountpoint, o, s.store); err != nil {
		return err
	}
	if err := s.leavePages(); err != nil {
		return errors.Join(err, s.fs.abort())
	}
	return nil
}

// connect mounts, or takes the predecessor's connection, and starts to serve.
func (s *Server) connect(dir string, options []string) (err error) {
	if fd, inherited := s.store.Take(keeper.DeviceName); inherited {
		s.device, s.fs.conn.device = fd, s.link.Device()
		return s.serve()
	}
	if err := attach.CheckUnserved(s.fs.root, dir); err != nil {
		return err
	}
	if s.device, err = attach.Attach(dir, s.mountpoint, options); err != nil {
		return err
	}
	if dir == s.mountpoint {
		if err := attach.CheckCovered(s.fs.root); err != nil {
			s.disconnect() // first, or whoever waits for the handshake would hold up the detach
			return errors.Join(err, attach.DetachLazily(s.mountpoint))
		}
	}
	s.fs.conn.device = kernelcache.InodeAt(unix.AT_FDCWD, s.mountpoint).Device
	if err := s.serve(); err != nil {
		s.disconnect()
		return errors.Join(fmt.Errorf("serve %s: %w", s.mountpoint, err), attach.DetachLazily(s.mountpoint))
	}
	return nil
}

// serve starts to answer the requests on s.device.
func (s *Server) serve() (err error) {
	unix.Umask(0)
	conn := s.fs.conn
	var caller reentry.Caller = s.link
	if s.link == nil {
		s.local = reentry.NewLocal(s.device, conn.device, s.fs.log)
		caller = s.local
	} else if s.store.Origin() == fdstore.NewMount {
		if err := s.link.Attached(s.device, conn.device); err != nil {
			return err
		}
	}
	if conn.Conn, err = loop.New(s.device, s.store, caller, s.fs.log); err != nil {
		return err
	}
	if s.store.Origin() != fdstore.NewMount {
		if err := s.fs.resume(conn.Unanswered()); err != nil {
			return err
		}
	} else if s.link != nil { // until then, the keeper could start no successor
		conn.Gate = s.link.Served()
	}
	return s.start()
}

func (s *Server) disconnect() {
	if s.local != nil {
		s.local.Close()
	}
	if s.fs.conn.Conn != nil {
		s.fs.conn.Close()
	}
	_ = unix.Close(s.device)
}

func (s *Server) start() error {
	fs := s.fs
	offered, err := fs.conn.Start(fs, fuse.MountOptions{
		EnableAcl:                true,
		DisableReadDirPlus:       true, // databases list directories without looking at each file
		ExplicitDataCacheControl: true,
		// With KILLPRIV_V2 the kernel stops asking for security.capability.
		// Without ASYNC_DIO, io_submit waits for each request in turn.
		ExtraCapabilities: fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_HANDLE_KILLPRIV_V2 |
			fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_ASYNC_DIO,
	})
	fs.mappable.anyHandle.Store(offered&fuse.CAP_DIRECT_IO_ALLOW_MMAP != 0)
	return err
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
