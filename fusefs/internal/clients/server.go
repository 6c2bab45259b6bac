// Package clients is the daemon's side of the client library. It grants handles,
// hands out the shared memory, and takes in what clients have served themselves.
// Package shared defines what the two sides exchange.
//
// No method waits for a client. Server.mu comes before the pool's mutex and the
// node table's, and is not held while waiting for a device.
package clients

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// File is an open file of the mount.
type File interface {
	Cached() *cache.File
	// OpenDirect opens the backing file for a client's direct I/O.
	OpenDirect(write bool) (fd int, alignment uint32, err error)
	OwnedBy(uid uint32) bool
	// Served notes a read or write that has not passed through FUSE.
	Served(stream uint32, off, n int64, write bool)
}

// Config describes a Server.
type Config struct {
	Pool *cache.Pool
	// Users may attach, besides root and the daemon's user.
	Users []uint32
	// KeepAll has clients use FUSE rather than leave a call unreported.
	KeepAll bool
	Log     *slog.Logger
}

// Server serves the clients of one mount. It is safe for concurrent use.
type Server struct {
	Config
	id           uint64
	memory       *cache.SharedMemory
	wakeup       *shared.Wakeup
	wakeupRegion *shared.Region
	listener     *net.UnixListener
	stop         chan struct{}
	running      crash.Group

	// span is the words of Wakeup.Pending that stand for a process.
	span     atomic.Int32
	draining atomic.Bool

	mu        sync.Mutex
	handles   handleTable
	processes []*process // nil where vacant
	attached  map[uint32]bool
	refusals  refusals
	batch     batch
}

// Start announces the daemon in the pool's shared memory, and opens the socket.
func Start(c Config) (_ *Server, err error) {
	s := &Server{Config: c, id: random(), memory: c.Pool.SharedMemory(), stop: make(chan struct{}), attached: map[uint32]bool{}}
	if s.memory == nil {
		return nil, errors.New("a simulated pool has no shared memory")
	}
	if s.wakeupRegion, s.wakeup, err = shared.NewWritable[shared.Wakeup]("wakeup"); err != nil {
		return nil, err
	}
	if c.KeepAll {
		s.memory.Control.KeepAll = 1
	}
	s.handles.published = &s.memory.Control.Handles
	s.listener, err = net.ListenUnix("unixpacket", &net.UnixAddr{Name: fmt.Sprintf("@%s%016x", shared.SocketPrefix, s.id)})
	if err == nil {
		err = s.showAlive()
	}
	if err != nil { // FUSE works all the same
		s.refusals.note(c.Log, 0, fmt.Sprint("the daemon cannot take clients: ", err))
		return s, nil
	}
	s.running.Go(s.accept)
	s.running.Go(s.watchQueues)
	return s, nil
}

// Close makes clients give up the mount. It must come before the pool is closed.
func (s *Server) Close() {
	s.memory.Control.Alive.Store(0)
	s.mu.Lock()
	close(s.stop)
	for _, p := range s.processes {
		if p != nil {
			_ = p.exit.Close() // ends its watcher, which takes its last records
		}
	}
	s.mu.Unlock()
	if s.listener != nil {
		_ = s.listener.Close()
	}
	s.wake()
	s.running.Wait()
	s.span.Store(0)
	s.wakeupRegion.Close()
}

func (s *Server) stopped() bool {
	select {
	case <-s.stop:
		return true
	default:
		return false
	}
}

// Status returns the number of attached processes, and why the latest that could
// not attach goes through FUSE.
func (s *Server) Status() (clients int, refusal string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.processes {
		if p != nil {
			clients++
		}
	}
	return clients, s.refusals.latest
}

// Expects reports whether a user is likely to run the library.
func (s *Server) Expects(uid uint32) bool {
	if slices.Contains(s.Users, uid) {
		return true
	}
	if s.span.Load() == 0 {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.attached[uid]
}

func isOperator(uid uint32) bool { return uid == 0 || int(uid) == os.Geteuid() }

func (s *Server) allows(uid uint32) bool { return isOperator(uid) || slices.Contains(s.Users, uid) }

func random() uint64 {
	var bytes [8]byte
	_, _ = rand.Read(bytes[:]) // never fails
	return binary.NativeEndian.Uint64(bytes[:])
}
