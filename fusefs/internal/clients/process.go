package clients

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// process is one attached client. Each has a queue of its own, so that one which
// is stopped or has gone wrong holds up no other.
type process struct {
	pid    int32
	uid    uint32
	exit   *os.File // a pidfd
	region *shared.Region
	queue  *shared.Queue
	tail   uint32 // the queue's copy is only for the client
}

// admit attaches a process, and returns its regions. It needs s.mu.
func (s *Server) admit(peer *unix.Ucred) (reply shared.Reply, fds []int, err error) {
	// A process that has executed another program attaches again.
	if earlier := slices.IndexFunc(s.processes, func(p *process) bool { return p != nil && p.pid == peer.Pid }); earlier >= 0 {
		s.dismiss(earlier, s.processes[earlier])
	}
	number := slices.Index(s.processes, nil)
	if number < 0 && len(s.processes) < shared.MaxProcesses {
		number, s.processes = len(s.processes), append(s.processes, nil)
		s.span.Store(int32(number/64 + 1))
	}
	p, err := newProcess(peer, number)
	if err != nil {
		s.refusals.note(s.Log, peer.Uid, err.Error())
		return reply, nil, err
	}
	s.processes[number], s.attached[peer.Uid] = p, true
	s.running.Go(func() {
		p.awaitExit()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.dismiss(number, p)
	})
	for _, region := range append(s.memory.Regions[:], cmp.Or(s.memory.DiskIndex, s.wakeupRegion), s.wakeupRegion, p.region) {
		fd, err := region.Open()
		if err != nil {
			return reply, fds, err
		}
		fds = append(fds, fd)
	}
	return shared.Reply{Process: uint32(number)}, fds, nil
}

func newProcess(peer *unix.Ucred, number int) (*process, error) {
	if number < 0 {
		return nil, fmt.Errorf("at most %d processes can attach", shared.MaxProcesses)
	}
	pidfd, err := unix.PidfdOpen(int(peer.Pid), 0)
	if err != nil {
		return nil, fmt.Errorf("the daemon cannot watch its process: %w", err)
	}
	err = unix.SetNonblock(pidfd, true)
	p := &process{pid: peer.Pid, uid: peer.Uid, exit: os.NewFile(uintptr(pidfd), "pidfd")}
	if err == nil {
		p.region, p.queue, err = shared.NewWritable[shared.Queue]("queue")
	}
	if err != nil {
		return nil, errors.Join(err, p.exit.Close())
	}
	return p, nil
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

// dismiss takes a process's last records, and frees its queue. It needs s.mu.
func (s *Server) dismiss(number int, p *process) {
	if s.processes[number] == p {
		s.drainQueue(p)
		s.processes[number] = nil
		p.region.Close()
		_ = p.exit.Close()
	}
}
