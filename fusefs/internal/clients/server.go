// Package clients is the daemon's side of the client library. It grants handles,
// hands out the shared memory, and takes in what clients have served themselves.
// Package shared defines what the two sides exchange.
//
// No method waits for a client, and no lock that several files share is held while
// waiting for a device. The locks come in this order: Server.sweeping, process.mu,
// handleTable.mu, and then the pool's and the node table's. No other lock is taken
// under processTable.mu or refusals.mu.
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

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// File is an open file of the mount.
type File interface {
	Cached() *cache.File
	// OpenDirect opens the backing file for a client's direct I/O.
	OpenDirect(access DirectAccess) (fd int, alignment uint32, err error)
	// Served notes a read or write that has not passed through FUSE.
	Served(stream uint32, off, n int64, write bool)
	// RaiseModify tells those who watch the file on the mount that it was written. It
	// waits for a request to the mount, and may be called after the file was closed.
	RaiseModify() bool
}

// DirectAccess is what a client may do with a descriptor of a backing file.
type DirectAccess uint8

// The kinds of DirectAccess.
const (
	ReadOnly DirectAccess = iota // and it must be unable to open the file again for writing
	Read                         // for a client that has the file open for writing anyway
	Write
)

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
	listeners    []*net.UnixListener
	stop         chan struct{}
	running      crash.Group

	handles   handleTable
	processes processTable
	refusals  refusals
	sweeping  sync.Mutex // held while all queues are drained
}

// Start announces the daemon in the pool's shared memory, and opens the socket.
func Start(c Config) (_ *Server, err error) {
	s := &Server{Config: c, id: random(), memory: c.Pool.SharedMemory(), stop: make(chan struct{})}
	s.refusals.log = c.Log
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
	if err = s.listen(); err == nil {
		err = s.showAlive()
	}
	if err != nil { // FUSE works all the same
		s.refusals.note(Caller{}, fmt.Sprint("the daemon cannot take clients: ", err))
		return s, nil
	}
	for _, listener := range s.listeners {
		s.running.Go(func() { s.accept(listener) })
	}
	s.running.Go(s.watchQueues)
	return s, nil
}

// Close makes clients give up the mount. It must come before the pool is closed.
func (s *Server) Close() {
	shared.Withdraw32(&s.memory.Control.Alive, 0)
	close(s.stop)
	for _, p := range s.processes.close() {
		_ = p.exit.Close() // ends its watcher, which takes its last records
	}
	for _, listener := range s.listeners {
		_ = listener.Close()
	}
	s.wake()
	s.running.Wait()
	s.handles.close()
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
	return len(s.processes.all()), s.refusals.latest()
}

// Visitors returns the attached processes, and the threads that were refused lately.
func (s *Server) Visitors() []Visitor {
	visitors := s.refusals.all()
	for _, p := range s.processes.all() {
		visitors = append(visitors, Visitor{Caller: Caller{UID: p.uid, Thread: uint32(p.pid)}})
	}
	return visitors
}

// Expects reports whether a user is likely to run the library.
func (s *Server) Expects(uid uint32) bool {
	return slices.Contains(s.Users, uid) || s.processes.hasSeen(uid)
}

func (s *Server) allows(uid uint32) bool {
	return uid == 0 || int(uid) == os.Geteuid() || slices.Contains(s.Users, uid)
}

func random() uint64 {
	var bytes [8]byte
	_, _ = rand.Read(bytes[:]) // never fails
	return binary.NativeEndian.Uint64(bytes[:])
}
