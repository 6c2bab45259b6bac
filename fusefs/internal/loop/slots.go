package loop

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

// This file keeps each request in shared memory from the moment at which the kernel
// gives it up until its reply, so that a successor can finish it.
//
// The kernel copies a request into an inbox. A dying process cannot fault a page in,
// and the caller would get EIO, so an inbox is resident in full. Hundreds of requests
// may wait for the device, so one that fits moves on to its worker's small slot, and
// the inbox serves the next.

const (
	// RecordsVersion changes with the layout of requestMemory.
	RecordsVersion = 1
	recordsMagic   = 0x7473657571657200 + RecordsVersion
	recordsName    = fdstore.MemoryPrefix + "requests"

	// The parts of the memory are multiples of the largest size of a machine's page.
	alignment = 64 << 10
	inboxSize = MaxTransfer + alignment
	slotSize  = alignment
)

type requestMemory struct {
	requestHeader
	_       [alignment - unsafe.Sizeof(requestHeader{})]byte
	slots   [maxWorkers]slot
	inboxes [maxWorkers]inbox
}

type requestHeader struct {
	magic uint64
	// No slot or inbox beyond these numbers has been used.
	slotsUsed, inboxesUsed atomic.Uint32
	// The kernel's INIT, which each successor shows to go-fuse again, and the reply.
	init      [256]byte
	initReply fuse.InitOut
	initSum   uint64
}

func (h *requestHeader) sumOfInit() uint64 {
	return xxhash.Sum64(h.init[:]) ^ xxhash.Sum64(bytesOf(&h.initReply))
}

type slot struct {
	sum     atomic.Uint64 // of the request; 0 while there is none
	request [slotSize - 8]byte
}

func sumOf(request []byte) uint64 { return xxhash.Sum64(request) | 1 }

// An inbox is empty while the unique in its header is 0.
type inbox [inboxSize]byte

func (b *inbox) empty() { atomic.StoreUint64(&view[fuse.InHeader](b[:]).Unique, 0) }

// requestStore hands out the slots and inboxes.
type requestStore struct {
	*requestMemory
	// lasting is set if a successor may follow.
	lasting bool

	mu        sync.Mutex
	freeSlots []*slot
	// Free inboxes are either in this process's page tables, or not.
	resident, absent []*inbox
}

func openRequestStore(store *fdstore.Store) (*requestStore, error) {
	memory, inherited, err := store.Map(recordsName, int(unsafe.Sizeof(requestMemory{})))
	if err != nil {
		return nil, err
	}
	s := &requestStore{requestMemory: view[requestMemory](memory), lasting: store != nil}
	if store.Origin() == fdstore.NewMount {
		s.magic = recordsMagic
	} else if !inherited || s.magic != recordsMagic || s.initSum != s.sumOfInit() ||
		max(s.slotsUsed.Load(), s.inboxesUsed.Load()) > maxWorkers {
		s.close()
		return nil, fmt.Errorf("%w: the header of the requests", fdstore.ErrDamaged)
	}
	return s, nil
}

func (s *requestStore) close() { _ = unix.Munmap(bytesOf(s.requestMemory)) }

func (s *requestStore) takeSlot() *slot {
	s.mu.Lock()
	defer s.mu.Unlock()
	if free := pop(&s.freeSlots); free != nil {
		return free
	}
	return &s.slots[s.slotsUsed.Add(1)-1]
}

func (s *requestStore) putSlot(free *slot) {
	discard(bytesOf(free))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.freeSlots = append(s.freeSlots, free)
}

func (s *requestStore) takeInbox() *inbox {
	s.mu.Lock()
	if b := pop(&s.resident); b != nil {
		s.mu.Unlock()
		return b
	}
	b := pop(&s.absent)
	if b == nil {
		b = &s.inboxes[s.inboxesUsed.Add(1)-1]
	}
	s.mu.Unlock()
	if s.lasting && unix.Madvise(b[:bufferSize], unix.MADV_POPULATE_WRITE) != nil { // needs Linux 5.14
		clear(b[:bufferSize])
	}
	return b
}

// putInbox takes an inbox from takeInbox back.
func (s *requestStore) putInbox(b *inbox) {
	s.mu.Lock()
	if len(s.resident) < maxSleepers {
		s.resident = append(s.resident, b)
		s.mu.Unlock()
		return
	}
	s.mu.Unlock()
	s.discardInbox(b)
}

func (s *requestStore) discardInbox(b *inbox) {
	discard(b[:])
	s.mu.Lock()
	defer s.mu.Unlock()
	s.absent = append(s.absent, b)
}

func discard(memory []byte) { _ = unix.Madvise(memory, unix.MADV_REMOVE) } // only memory is at stake

func pop[T any](stack *[]*T) (top *T) {
	if last := len(*stack) - 1; last >= 0 {
		top, *stack = (*stack)[last], (*stack)[:last]
	}
	return top
}

var machinePage = uintptr(os.Getpagesize())

// touch brings the bytes of a reply into the page tables. A predecessor may have
// loaded them, and the kernel's copy would fail if this process were killed during it.
// It reads the first byte of each page, and the result keeps those reads in the program.
//
//go:noinline
func touch(part []byte) (sum byte) {
	start := uintptr(unsafe.Pointer(unsafe.SliceData(part)))
	for at := uintptr(0); at < uintptr(len(part)); at += machinePage - (start+at)&(machinePage-1) {
		sum += part[at]
	}
	return sum
}
