// Package wal keeps records by key in memory that outlives the daemon.
//
// It is a write-ahead log that is read only by the next daemon. A batch of changes is
// appended with its checksum, and one atomic store then makes it a part of the log. So
// wherever the daemon is killed, a batch is there whole or not at all, and anything
// else is damage. Nothing is ever changed in place.
package wal

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

const (
	name  = fdstore.MemoryPrefix + "filesystem"
	magic = 0x66636264
	// first is where batches may begin, after the header.
	first = 4096
	// batchHeader is a batch's length and checksum.
	batchHeader = 8
	// slack is the garbage that a small log may gather before it is compacted.
	slack = 256 << 10
	// typicalRecord is the garbage that a deletion is taken to leave.
	typicalRecord = 64
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type header struct {
	magic, version uint32
	// extent has the log's start in its upper half, and its end in the lower.
	extent atomic.Uint64
}

// Log is safe for concurrent use. A nil Log keeps nothing.
type Log struct {
	logger *slog.Logger
	fd     int

	mu         sync.Mutex // no other lock is taken under it
	memory     []byte     // nil once closed
	start, end int
	budget     int // the bytes that may be added before the next compaction
}

// Open returns the log of a predecessor with its records, or else an empty one.
// It changes nothing that it finds. Without a store it returns nil.
func Open(store *fdstore.Store, version uint32, logger *slog.Logger) (l *Log, records Records, err error) {
	if store == nil {
		return nil, nil, nil
	}
	l = &Log{logger: logger, start: first, end: first, budget: slack}
	var inherited bool
	if l.fd, inherited = store.Take(name); inherited {
		records, err = l.adopt(version)
	} else if err = l.create(version); err == nil {
		err = store.Put(name, l.fd)
	}
	if err != nil {
		l.Close()
		return nil, nil, fmt.Errorf("the filesystem's records: %w", err)
	}
	return l, records, nil
}

func (l *Log) header() *header { return (*header)(unsafe.Pointer(&l.memory[0])) }

func (l *Log) create(version uint32) (err error) {
	if l.fd, err = unix.MemfdCreate("dbcachefs-filesystem", unix.MFD_CLOEXEC); err != nil {
		return err
	}
	if err := l.grow(first); err != nil {
		return err
	}
	l.header().magic, l.header().version = magic, version
	l.publish()
	return nil
}

func (l *Log) adopt(version uint32) (Records, error) {
	var st unix.Stat_t
	if err := unix.Fstat(l.fd, &st); err != nil || st.Size < first {
		return nil, fmt.Errorf("%w: the header is missing", fdstore.ErrDamaged)
	}
	if err := l.remap(int(st.Size)); err != nil {
		return nil, err
	}
	h := l.header()
	extent := h.extent.Load()
	l.start, l.end = int(extent>>32), int(uint32(extent))
	switch {
	case h.magic != magic || l.start < first || l.start > l.end || l.end > len(l.memory):
		return nil, fmt.Errorf("%w: the header is wrong", fdstore.ErrDamaged)
	case h.version != version:
		return nil, fmt.Errorf("they have version %d, and this release reads %d", h.version, version)
	}
	// A copy, so that the records stay valid when the log moves.
	records, err := replay(append([]byte(nil), l.memory[l.start:l.end]...))
	l.budget = slack + 2*typicalRecord*len(records) - (l.end - l.start)
	return records, err
}

// grow makes room for a log that ends at end.
func (l *Log) grow(end int) error {
	if end <= len(l.memory) {
		return nil
	}
	if end > math.MaxUint32 {
		return unix.EFBIG
	}
	size := (end + end/2 + slack) &^ (slack - 1)
	if err := unix.Ftruncate(l.fd, int64(size)); err != nil {
		return err
	}
	return l.remap(size)
}

func (l *Log) remap(size int) error {
	memory, err := unix.Mmap(l.fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // refused where there are none
	l.unmap()
	l.memory = memory
	return nil
}

func (l *Log) unmap() {
	if l.memory != nil {
		_ = unix.Munmap(l.memory)
		l.memory = nil
	}
}

func (l *Log) publish() { l.header().extent.Store(uint64(l.start)<<32 | uint64(l.end)) }

// Commit applies a batch, and empties it. A log that cannot take it becomes damaged for
// good: the daemon can serve on, but no successor may trust what is left.
func (l *Log) Commit(b *Batch) {
	data, deletions := b.data, b.deletions
	if *b = (Batch{data: data[:0]}); l == nil || len(data) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.memory == nil {
		return
	}
	err := l.write(l.start, l.end, data)
	if l.budget -= batchHeader + len(data) + 2*typicalRecord*deletions; err == nil && l.budget < 0 {
		err = l.compact()
	}
	if err != nil {
		l.header().extent.Store(0)
		l.unmap()
		go l.logger.Error("the filesystem's records cannot be kept, so the mount will end with this daemon", "error", err)
	}
}

// write puts a batch at an offset, and then makes the log reach from start to its end.
func (l *Log) write(start, at int, data []byte) error {
	end := at + batchHeader + len(data)
	if err := l.grow(end); err != nil {
		return err
	}
	binary.LittleEndian.PutUint32(l.memory[at:], uint32(len(data)))
	binary.LittleEndian.PutUint32(l.memory[at+4:], checksum(data))
	copy(l.memory[at+batchHeader:], data)
	l.start, l.end = start, end
	l.publish()
	return nil
}

// checksum is not 0 for no data, so that zeros do not pass for empty batches.
func checksum(data []byte) uint32 { return crc32.Update(magic, castagnoli, data) }

// compact writes the current records beside the log, and then frees the old one.
func (l *Log) compact() error {
	records, err := replay(l.memory[l.start:l.end])
	if err != nil {
		return err
	}
	size := 0
	for _, value := range records {
		size += entryHeader + len(value)
	}
	all := Batch{data: make([]byte, 0, size)} // growing it would take twice the memory
	for key, value := range records {
		all.put(key, value)
	}
	oldStart, oldEnd, at := l.start, l.end, first
	if at+batchHeader+len(all.data) > oldStart {
		at = (oldEnd + first - 1) &^ (first - 1)
	}
	if err := l.write(at, at, all.data); err != nil {
		return err
	}
	l.budget = slack + len(all.data)
	// To fail at this costs only memory.
	_ = unix.Fallocate(l.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(oldStart), int64((oldEnd-oldStart+first-1)&^(first-1)))
	return nil
}

// Close leaves the records as they are. Later commits do nothing.
func (l *Log) Close() {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.unmap()
	_ = unix.Close(l.fd)
	l.fd = -1
}
