package clients

import (
	"math"
	"math/bits"
	"sync"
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
	// probePause lies between two checks of a disk cache that clients are reading.
	probePause = 250 * time.Millisecond
	// longestRead bounds what one made-up duration can do to the averages.
	longestRead = 10 * time.Second
)

// The operations of futex(2).
const futexWait, futexWake = 0, 1

// batch is the calls that are on their way to the pool.
type batch struct {
	calls []cache.ClientCall
	pages []byte // the copies of their buffers
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (s *Server) watchQueues() {
	asleep, called := &s.memory.Control.Asleep, &s.wakeup.Called
	var probe diskProbe
	for idle := idlePauses; ; idle++ {
		called.Store(0)
		if s.stopped() {
			return
		}
		if idle >= idlePauses {
			asleep.Store(1) // first: a client that has not seen it has set its bit already
		}
		if found := s.sweep(); probe.step(s) || found {
			idle = 0
			asleep.Store(0)
		}
		timeout := new(unix.NsecToTimespec(int64(pause)))
		if idle >= idlePauses {
			timeout = nil
		}
		_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(called)), futexWait, 0, uintptr(unsafe.Pointer(timeout)), 0, 0)
	}
}

// diskProbe checks the disk cache after each use by clients, whose reads have no time limit.
type diskProbe struct {
	undecided bool
	askedAt   time.Time
}

// step reports whether there is more to do.
func (d *diskProbe) step(s *Server) bool {
	if !d.undecided && s.wakeup.DiskUsed.Load() == 0 {
		return false
	}
	if time.Since(d.askedAt) > probePause {
		if !d.undecided { // a new probe speaks for all reads so far
			s.wakeup.DiskUsed.Store(0)
		}
		d.undecided, d.askedAt = s.Pool.ProbeDisk(), time.Now()
	}
	return true
}

func (s *Server) wake() {
	s.wakeup.Called.Store(1)
	_, _, _ = unix.Syscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(&s.wakeup.Called)), futexWake, math.MaxInt32)
}

// Drain shows the pool what all clients have done so far.
func (s *Server) Drain() { s.afterDraining(s.sweep()) }

// DrainFor does so for one thread's process. It comes before each read through FUSE,
// so that the pool sees a scanner's requests in order.
func (s *Server) DrainFor(thread uint32) {
	if p := s.processes.ofThread(thread).Load(); p != nil {
		s.afterDraining(s.drainQueue(p))
	}
}

func (s *Server) afterDraining(found bool) {
	if found && s.memory.Control.Asleep.Load() != 0 { // a client's stray write can swallow a call
		s.wake()
	}
}

// sweep drains the queues that may hold records, and reports whether there were any.
func (s *Server) sweep() (found bool) {
	s.sweeping.Lock()
	defer s.sweeping.Unlock()
	for i := range int(s.processes.span.Load()) {
		for word := s.wakeup.Pending[i].Swap(0); word != 0; word &= word - 1 {
			found = true
			if p := s.processes.byNumber[64*i+bits.TrailingZeros64(word)].Load(); p != nil {
				s.drainQueue(p)
			}
		}
	}
	return found
}

func (p *process) nextRecordLocked() *shared.Record {
	if r := &p.queue.Records[p.tail%shared.QueueRecords]; r.Sequence.Load() == p.tail+1 {
		return r
	}
	return nil
}

func (s *Server) drainQueue(p *process) (found bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.queue == nil {
		return false
	}
	start := p.tail
	for due := p.nextRecordLocked() != nil || p.queue.Dropped.Load() != 0; due; {
		before := p.tail
		s.absorbBatchLocked(p)
		// A client that goes on writing records, or takes them back, must not keep us here.
		due = p.tail != before && p.tail-start < shared.QueueRecords && p.nextRecordLocked() != nil
	}
	if p.queue.DroppedWrite.Load() != 0 {
		p.queue.DroppedWrite.Store(0)
		s.noteUnknownWrite()
	}
	return p.tail != start
}

func (s *Server) absorbBatchLocked(p *process) {
	b, _ := batches.Get().(*batch)
	defer batches.Put(b)
	s.handles.mu.RLock()
	defer s.handles.mu.RUnlock()
	for i := 0; i < batchCalls && len(b.pages) < shared.BufferSize; i++ {
		r := p.nextRecordLocked()
		if r == nil {
			break
		}
		s.take(b, p, r)
		p.tail++
	}
	p.queue.Tail.Store(p.tail)
	s.Pool.Absorb(b.calls, int64(p.queue.Dropped.Swap(0)))
	clear(b.calls)
	b.calls, b.pages = b.calls[:0], b.pages[:0]
}

// noteUnknownWrite raises an event for each file that it may have been to.
func (s *Server) noteUnknownWrite() {
	s.handles.mu.RLock()
	defer s.handles.mu.RUnlock()
	for _, file := range s.handles.byFile {
		if file.hasWriter.Load() {
			file.events.noteWrite(file)
		}
	}
}

func (s *Server) take(b *batch, p *process, r *shared.Record) {
	c := cache.ClientCall{
		Offset: r.Offset, Length: int64(r.Length), Stream: r.Thread, Kind: r.Kind,
		Took: min(time.Duration(r.Micros)*time.Microsecond, longestRead),
	}
	h, buffer := s.handles.atLocked(r.Handle), r.Buffer%shared.Buffers
	missed := c.Kind == shared.KindMiss || c.Kind == shared.KindDisk
	if missed {
		defer p.queue.Seals[buffer].Full.Store(0)
	}
	if h == nil || c.Offset < 0 || c.Offset > math.MaxInt64/2 || c.Length > shared.MaxRead || c.Length == 0 && c.Kind != shared.KindSync {
		return
	}
	if known := s.processes.ofThread(c.Stream); known.Load() != p {
		known.Store(p)
	}
	if missed {
		if _, allowed := p.reads[h.file]; allowed {
			s.copyPages(b, &c, &p.queue.Seals[buffer], &p.queue.Pages[buffer])
		}
	}
	if c.Kind == shared.KindWrite && h.file.hasWriter.Load() {
		h.file.events.noteWrite(h.file)
	}
	if c.Kind == shared.KindHit || missed || c.Kind == shared.KindWrite {
		h.file.Served(c.Stream, c.Offset, c.Length, c.Kind == shared.KindWrite)
	}
	c.File = h.file.Cached()
	b.calls = append(b.calls, c)
}

// copyPages gives a miss its pages, if they are as the client has read them.
func (s *Server) copyPages(b *batch, c *cache.ClientCall, seal *shared.Seal, buffer *[shared.BufferSize]byte) {
	shift := s.memory.Control.PageShift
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
