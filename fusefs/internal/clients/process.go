package clients

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// process is one attached client. Each has a queue of its own, so that one which
// is stopped or has gone wrong holds up no other.
type process struct {
	pid             int32
	uid             uint32
	number          int // its bit in Wakeup.Pending
	isAdministrator bool
	exit            *os.File // a pidfd

	mu     sync.Mutex
	region *shared.Region
	queue  *shared.Queue // nil once it has been dismissed
	tail   uint32        // the queue's copy is only for the client
	// reads holds the files that it may read on the volume, and whose pages are taken from it.
	reads     map[*sharedFile]struct{}
	nextPrune int
}

type processTable struct {
	byNumber [shared.MaxProcesses]atomic.Pointer[process]
	// byThread is a guess, from the ids that each has put in its records.
	byThread [4 * shared.MaxProcesses]atomic.Pointer[process]
	// span is the words of Wakeup.Pending that stand for a process.
	span atomic.Int32

	mu     sync.Mutex
	byPID  map[int32]*process
	users  map[uint32]bool // who have ever attached
	closed bool
}

func (t *processTable) ofThread(thread uint32) *atomic.Pointer[process] {
	return &t.byThread[thread%uint32(len(t.byThread))]
}

func (t *processTable) find(pid int32) *process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byPID[pid]
}

func (t *processTable) all() []*process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.byPID))
}

func (t *processTable) hasSeen(uid uint32) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.users[uid]
}

// add gives a process its number, and then calls started while the table is still open.
func (t *processTable) add(p *process, started func()) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return errors.New("the daemon is ending")
	}
	for !t.byNumber[p.number].CompareAndSwap(nil, p) {
		if p.number++; p.number == shared.MaxProcesses {
			return fmt.Errorf("at most %d processes can attach", shared.MaxProcesses)
		}
	}
	if t.byPID == nil {
		t.byPID, t.users = map[int32]*process{}, map[uint32]bool{}
	}
	t.byPID[p.pid], t.users[p.uid] = p, true
	t.span.Store(max(t.span.Load(), int32(p.number/64+1)))
	t.ofThread(uint32(p.pid)).Store(p)
	started()
	return nil
}

func (t *processTable) remove(p *process) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byNumber[p.number].CompareAndSwap(p, nil)
	if t.byPID[p.pid] == p {
		delete(t.byPID, p.pid)
	}
}

// close returns the processes that are left, and admits no more.
func (t *processTable) close() (left []*process) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for i := range t.span.Load() * 64 {
		if p := t.byNumber[i].Load(); p != nil {
			left = append(left, p)
		}
	}
	return left
}

// admit attaches a process, and returns descriptors of its regions that the caller must
// close, even with an error.
func (s *Server) admit(peer *unix.Ucred) (reply shared.Reply, fds []int, err error) {
	// A process attaches again when it has executed another program, or has stepped aside.
	if earlier := s.processes.find(peer.Pid); earlier != nil {
		s.dismiss(earlier)
	}
	if err := s.checkMayMap(peer); err != nil {
		return reply, nil, err
	}
	p, err := newProcess(peer)
	if err != nil {
		return reply, nil, err
	}
	for _, region := range append(s.memory.Regions[:], cmp.Or(s.memory.DiskIndex, s.wakeupRegion), s.wakeupRegion, p.region) {
		var fd int
		if fd, err = region.Open(); err != nil {
			break
		}
		fds = append(fds, fd)
	}
	if err == nil {
		err = s.processes.add(p, func() { s.running.Go(func() { p.awaitExit(); s.dismiss(p) }) })
	}
	if err != nil {
		p.region.Close()
		return reply, fds, errors.Join(err, p.exit.Close())
	}
	return shared.Reply{Process: uint32(p.number)}, fds, nil
}

func newProcess(peer *unix.Ucred) (*process, error) {
	pidfd, err := unix.PidfdOpen(int(peer.Pid), 0)
	if err != nil {
		return nil, fmt.Errorf("the daemon cannot watch its process: %w", err)
	}
	err = unix.SetNonblock(pidfd, true)
	p := &process{
		pid: peer.Pid, uid: peer.Uid, isAdministrator: isAdministrator(peer),
		exit: os.NewFile(uintptr(pidfd), "pidfd"), reads: map[*sharedFile]struct{}{},
	}
	if err == nil {
		p.region, p.queue, err = shared.NewWritable[shared.Queue]("queue")
	}
	if err != nil {
		return nil, errors.Join(err, p.exit.Close())
	}
	return p, nil
}

// allowReads also forgets the files that have been closed, each time that they may be half.
func (p *process) allowReads(file *sharedFile) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.queue == nil {
		return
	}
	if len(p.reads) >= p.nextPrune {
		maps.DeleteFunc(p.reads, func(f *sharedFile, _ struct{}) bool { return f.handles.Load() == 0 })
		p.nextPrune = 2*len(p.reads) + 1
	}
	p.reads[file] = struct{}{}
}

// awaitExit also returns when p.exit is closed.
func (p *process) awaitExit() {
	if raw, err := p.exit.SyscallConn(); err == nil {
		_ = raw.Read(func(fd uintptr) bool {
			for {
				if n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0); !errors.Is(err, unix.EINTR) {
					return n > 0
				}
			}
		})
	}
}

// dismiss takes a process's last records, and frees its queue.
func (s *Server) dismiss(p *process) {
	s.drainQueue(p)
	p.mu.Lock()
	if p.queue != nil {
		p.queue, p.reads = nil, nil
		p.region.Close()
	}
	p.mu.Unlock()
	s.processes.remove(p)
	_ = p.exit.Close()
}
