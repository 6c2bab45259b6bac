// Package memstore is a file in memory that can lose power and fail on demand.
// It is the [cache.Store] of the model, crash and fault tests.
package memstore

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// sectorSize is the largest write that a power cut cannot tear.
	sectorSize = 512
	// alignment is what cache.Store promises of offsets and buffers.
	alignment = 4096
)

// Op names a method of the store.
type Op uint8

// The methods that a Hook sees.
const (
	Read Op = iota
	Write
	Reserve
	Truncate
	Allocate
	Sync
)

// Call describes a call that is about to take effect.
type Call struct {
	Op     Op
	Off, N int64
}

// Fault is what goes wrong with a call. The zero value is nothing.
type Fault struct {
	// Err fails the call. A failed Sync loses every write since the last good
	// one and a further Sync succeeds, as on Linux.
	Err error
	// Limit, if positive, is the most bytes that a read or write moves. With Err
	// set, that many are moved before it fails.
	Limit int
}

// Hook runs before each call, without the store's lock. It may block.
type Hook func(Call) Fault

// Store is safe for concurrent use.
type Store struct {
	mu      sync.Mutex
	hook    Hook
	current []byte
	durable []byte
	pending []change // what turns durable into current
}

// New returns a store whose content is durable.
func New(content []byte) *Store {
	return &Store{current: slices.Clone(content), durable: slices.Clone(content)}
}

// SetHook replaces the hook. Nil ends all faults.
func (s *Store) SetHook(hook Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

// String names the store in logs.
func (s *Store) String() string { return "memory" }

// Bytes returns what a reader would see now.
func (s *Store) Bytes() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.current)
}

// Crash returns what a power cut could leave: all that was synced, and each
// later sector or change of size with probability keep. The store is unchanged.
func (s *Store) Crash(rng *rand.Rand, keep float64) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	image := slices.Clone(s.durable)
	for _, c := range s.pending {
		if rng.Float64() < keep {
			image = c.apply(image)
		}
	}
	return image
}

// begin asks the hook, and returns with the lock held.
func (s *Store) begin(call Call) Fault {
	s.mu.Lock()
	hook := s.hook
	if hook == nil {
		return Fault{}
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	return hook(call)
}

func (s *Store) record(c change) {
	s.current = c.apply(s.current)
	s.pending = append(s.pending, c)
}

// allowed returns how many of n bytes the call may move.
func (f Fault) allowed(n int) int {
	switch {
	case f.Limit > 0:
		return min(n, f.Limit)
	case f.Err != nil:
		return 0
	}
	return n
}

// checkedLength panics on a transfer that direct I/O would refuse.
func checkedLength(op Op, bufs [][]byte, off int64) (n int) {
	for i, buf := range bufs {
		address := uintptr(unsafe.Pointer(unsafe.SliceData(buf)))
		mayBeOdd := op == Write && i == len(bufs)-1
		if off%alignment != 0 || address%alignment != 0 || len(buf)%alignment != 0 && !mayBeOdd {
			panic(fmt.Sprintf("memstore: unaligned transfer at offset %d: buffer %d has %d bytes at %#x", off, i, len(buf), address))
		}
		n += len(buf)
	}
	return n
}

// ReadAt fills the rest of the buffers with junk, since a device may.
func (s *Store) ReadAt(bufs [][]byte, off int64) (int, error) {
	asked := checkedLength(Read, bufs, off)
	fault := s.begin(Call{Read, off, int64(asked)})
	defer s.mu.Unlock()
	rest := s.current[min(off, int64(len(s.current))):]
	rest = rest[:min(len(rest), fault.allowed(asked))]
	n := len(rest)
	for _, buf := range bufs {
		copied := copy(buf, rest)
		rest = rest[copied:]
		for copied < len(buf) {
			copied += copy(buf[copied:], junk)
		}
	}
	return n, fault.Err
}

var junk = slices.Repeat([]byte{0xdb}, alignment)

// WriteAt panics if the buffers change while the hook runs. A filesystem with
// checksums would store a block that it can never read back.
func (s *Store) WriteAt(bufs [][]byte, off int64) (int, error) {
	asked, data := checkedLength(Write, bufs, off), slices.Concat(bufs...)
	fault := s.begin(Call{Write, off, int64(asked)})
	defer s.mu.Unlock()
	if !bytes.Equal(data, slices.Concat(bufs...)) {
		panic(fmt.Sprintf("memstore: the buffers changed during the write at offset %d", off))
	}
	data = data[:fault.allowed(asked)]
	if len(data) > 0 {
		s.record(change{kind: grow, off: off + int64(len(data))})
	}
	for sector := range slices.Chunk(data, sectorSize) {
		s.record(change{kind: put, off: off, data: sector})
		off += sectorSize
	}
	return len(data), fault.Err
}

// WriteBatch makes the writes one after another, and returns a bit for each that was whole.
func (s *Store) WriteBatch(bufs [][][]byte, offsets []int64) (written uint32) {
	for i, parts := range bufs {
		if n, err := s.WriteAt(parts, offsets[i]); err == nil && n == checkedLength(Write, parts, offsets[i]) {
			written |= 1 << i
		}
	}
	return written
}

// Reserve only asks the hook: memory needs no reservation.
func (s *Store) Reserve(off, n int64) error {
	fault := s.begin(Call{Reserve, off, n})
	defer s.mu.Unlock()
	return fault.Err
}

// Truncate sets the size.
func (s *Store) Truncate(size int64) error {
	fault := s.begin(Call{Op: Truncate, Off: size})
	defer s.mu.Unlock()
	if fault.Err == nil {
		s.record(change{kind: resize, off: size})
	}
	return fault.Err
}

// Allocate is fallocate(2).
func (s *Store) Allocate(mode uint32, off, n int64) error {
	fault := s.begin(Call{Allocate, off, n})
	defer s.mu.Unlock()
	if fault.Err != nil {
		return fault.Err
	}
	if mode&(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0 {
		s.record(change{kind: zero, off: off, n: n})
	}
	if mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
		s.record(change{kind: grow, off: off + n})
	}
	return nil
}

// Sync makes every earlier change durable.
func (s *Store) Sync(bool) error {
	fault := s.begin(Call{Op: Sync})
	defer s.mu.Unlock()
	if fault.Err == nil {
		s.durable, s.pending = append(s.durable[:0], s.current...), nil
		return nil
	}
	survivors := slices.DeleteFunc(s.pending, func(c change) bool { return c.kind == put })
	s.current, s.pending = append(s.current[:0], s.durable...), nil
	for _, c := range survivors {
		s.record(c)
	}
	return fault.Err
}
