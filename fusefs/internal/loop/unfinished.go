package loop

import (
	"errors"
	"fmt"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

// This file finds the requests that a predecessor has left unanswered.

// unfinished is such a request, in the slot or the inbox where it was found.
type unfinished struct {
	request []byte
	slot    *slot
	inbox   *inbox
}

// interruptBit marks the unique of an INTERRUPT, and of its reply.
const interruptBit = 1

// findUnfinished frees the slots and inboxes that hold nothing else.
func (c *Conn) findUnfinished() error {
	s, seen := c.requests, map[uint64]bool{}
	// A request lies in both an inbox and a slot for a moment.
	wanted := func(request []byte) bool {
		in := view[fuse.InHeader](request)
		first := !seen[in.Unique]
		seen[in.Unique] = true
		return first && (in.Opcode == opForget || in.Opcode == opBatchForget || c.awaitsReply(in.Unique))
	}
	for i := range s.slotsUsed.Load() {
		slot := &s.slots[i]
		if sum := slot.sum.Load(); sum != 0 {
			request := requestIn(slot.request[:])
			if request == nil || sumOf(request) != sum {
				return fmt.Errorf("%w: the request in slot %d", fdstore.ErrDamaged, i)
			}
			if wanted(request) {
				c.unfinished = append(c.unfinished, unfinished{request: request, slot: slot})
				continue
			}
		}
		slot.sum.Store(0)
		s.putSlot(slot)
	}
	for i := range s.inboxesUsed.Load() {
		b := &s.inboxes[i]
		if view[fuse.InHeader](b[:]).Unique != 0 {
			request := requestIn(b[:bufferSize])
			if request == nil {
				return fmt.Errorf("%w: the request in inbox %d", fdstore.ErrDamaged, i)
			}
			if wanted(request) {
				c.unfinished = append(c.unfinished, unfinished{request: request, inbox: b})
				continue
			}
		}
		b.empty()
		s.discardInbox(b)
	}
	if len(c.unfinished) > maxWorkers {
		return fmt.Errorf("%w: more requests than workers", fdstore.ErrDamaged)
	}
	return nil
}

// requestIn returns nil if the buffer does not start with a request's header.
func requestIn(buffer []byte) []byte {
	if n := int(view[fuse.InHeader](buffer).Length); n >= headerSize && n <= len(buffer) {
		return buffer[:n]
	}
	return nil
}

// awaitsReply asks the kernel, which alone knows whether a dead process got its reply
// out. Repeating a write that was answered could undo a later one. The question is a
// reply to an INTERRUPT of the request, which changes nothing, and fails with ENOENT
// if there is no such request.
func (c *Conn) awaitsReply(unique uint64) bool {
	question := fuse.OutHeader{Length: uint32(outHeaderSize), Unique: unique | interruptBit}
	for unique&interruptBit == 0 {
		if _, err := unix.Write(c.fd, bytesOf(&question)); !errors.Is(err, unix.EINTR) {
			return err == nil
		}
	}
	return false
}

// Unanswered lists the uniques of the predecessor's requests that Start will run again.
func (c *Conn) Unanswered() []uint64 {
	uniques := make([]uint64, len(c.unfinished))
	for i, u := range c.unfinished {
		uniques[i] = view[fuse.InHeader](u.request).Unique
	}
	return uniques
}

// AwaitUnanswered returns once those requests have been answered.
func (c *Conn) AwaitUnanswered() { c.finishing.Wait() }

// addFinisher starts a worker that answers an unfinished request, and then serves as any other.
func (l *loop) addFinisher(u unfinished) error {
	w, err := l.newWorker(u.slot)
	if err != nil {
		return err
	}
	l.workers++
	l.finishing.Add(1)
	l.running.Go(func() {
		w.in, w.inbox, w.inInbox, w.away = u.request, u.inbox, u.inbox != nil, true
		w.answer()
		if u.inbox != nil {
			w.inbox = nil
			l.requests.discardInbox(u.inbox)
		}
		l.finishing.Done()
		w.live(l.rest(true))
	})
	return nil
}
