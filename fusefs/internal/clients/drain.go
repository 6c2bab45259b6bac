package clients

import (
	"math"
	"math/bits"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file empties the clients' queues. A client can write to its queue at any
// time, so each value is copied before it is checked.

const (
	// While clients are busy, the queues are emptied every pause, or when a client
	// calls. After idlePauses without a record, the daemon sleeps until one calls.
	pause      = 8 * time.Millisecond
	idlePauses = 4
	// batchCalls are absorbed in one hold of the pool's mutex.
	batchCalls = 64
	// longestRead bounds what one made-up duration can do to the averages.
	longestRead = 10 * time.Second
)

// The operations of futex(2).
const futexWait, futexWake = 0, 1

// batch is the calls that are on their way to the pool.
type batch struct {
	calls []cache.ClientCall
	pages []byte // the copies of their buffers
	taken uint64 // records so far
}

func (s *Server) watchQueues() {
	asleep, called := &s.memory.Control.Asleep, &s.wakeup.Called
	var taken uint64
	for idle := idlePauses; ; idle++ {
		called.Store(0)
		if s.stopped() {
			return
		}
		if idle >= idlePauses {
			asleep.Store(1) // first: a client that has not seen it has set its bit already
		}
		s.mu.Lock()
		if s.drainLocked(); s.batch.taken != taken {
			taken, idle = s.batch.taken, 0
			asleep.Store(0)
		}
		s.mu.Unlock()
		timeout := new(unix.NsecToTimespec(int64(pause)))
		if idle >= idlePauses {
			timeout = nil
		}
		_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(called)), futexWait, 0, uintptr(unsafe.Pointer(timeout)), 0, 0)
	}
}

func (s *Server) wake() {
	s.wakeup.Called.Store(1)
	_, _, _ = unix.Syscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&s.wakeup.Called)), futexWake, math.MaxInt32)
}

// Drain shows the pool what clients have done so far. It comes before each read
// through FUSE, so that the pool sees a scanner's requests in order.
func (s *Server) Drain() {
	pending := false
	for i := range s.span.Load() {
		pending = pending || s.wakeup.Pending[i].Load() != 0
	}
	if !pending && !s.draining.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drainLocked()
	if s.memory.Control.Asleep.Load() != 0 { // a client's stray write can swallow a call
		s.wake()
	}
}

func (s *Server) drainLocked() {
	s.draining.Store(true)
	defer s.draining.Store(false)
	for i := range int(s.span.Load()) {
		for word := s.wakeup.Pending[i].Swap(0); word != 0; word &= word - 1 {
			if number := 64*i + bits.TrailingZeros64(word); number < len(s.processes) && s.processes[number] != nil {
				s.drainQueue(s.processes[number])
			}
		}
	}
}

func (s *Server) drainQueue(p *process) {
	for range shared.QueueRecords {
		r := &p.queue.Records[p.tail%shared.QueueRecords]
		if r.Sequence.Load() != p.tail+1 {
			break
		}
		s.take(p, r)
		p.tail++
		if s.batch.taken++; len(s.batch.calls) == batchCalls || len(s.batch.pages) >= shared.BufferSize {
			s.absorb(p)
		}
	}
	s.absorb(p)
}

func (s *Server) absorb(p *process) {
	b := &s.batch
	p.queue.Tail.Store(p.tail)
	s.Pool.Absorb(b.calls, int64(p.queue.Dropped.Swap(0)))
	clear(b.calls)
	b.calls, b.pages = b.calls[:0], b.pages[:0]
}

func (s *Server) take(p *process, r *shared.Record) {
	c := cache.ClientCall{
		Offset: r.Offset, Length: int64(r.Length), Stream: r.Thread, Kind: r.Kind,
		Took: min(time.Duration(r.Micros)*time.Microsecond, longestRead),
	}
	h, buffer := s.handles.at(r.Handle), r.Buffer%shared.Buffers
	missed := c.Kind == shared.KindMiss || c.Kind == shared.KindDisk
	if missed {
		defer p.queue.Seals[buffer].Full.Store(0)
	}
	if h == nil || c.Offset < 0 || c.Offset > math.MaxInt64/2 || c.Length > shared.MaxRead || c.Length == 0 && c.Kind != shared.KindSync {
		return
	}
	if missed && slices.Contains(h.grants.readers, p.uid) {
		s.copyPages(&c, &p.queue.Seals[buffer], &p.queue.Pages[buffer])
	}
	if c.Kind == shared.KindHit || missed || c.Kind == shared.KindWrite {
		h.file.Served(c.Stream, c.Offset, c.Length, c.Kind == shared.KindWrite)
	}
	c.File = h.file.Cached()
	s.batch.calls = append(s.batch.calls, c)
}

// copyPages gives a miss its pages, if they are as the client has read them.
func (s *Server) copyPages(c *cache.ClientCall, seal *shared.Seal, buffer *[shared.BufferSize]byte) {
	shift, b := s.memory.Control.PageShift, &s.batch
	size := ((c.Offset+c.Length-1)>>shift - c.Offset>>shift + 1) << shift
	if size > shared.BufferSize {
		return
	}
	start := len(b.pages)
	b.pages, c.Stamp = append(b.pages, buffer[:size]...), seal.Stamp
	if shared.Checksum(shared.Mix(c.Stamp, uint64(c.Offset)), b.pages[start:]) == seal.Sum {
		c.Pages = b.pages[start:]
	}
}
