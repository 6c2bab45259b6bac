package disk

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file lets the client library read the disk. A client looks into the index
// without a lock. It believes a page that matches its checksum, if the entry is
// still there afterwards and the pool has not had the page in between.

// The index must be as clients see it.
var (
	_ [unsafe.Sizeof(shared.DiskEntry{})]byte        = [unsafe.Sizeof(entry{})]byte{}
	_ [unsafe.Offsetof(shared.DiskEntry{}.Sum)]byte  = [unsafe.Offsetof(entry{}.sum)]byte{}
	_ [unsafe.Offsetof(shared.DiskEntry{}.Tag)]byte  = [unsafe.Offsetof(entry{}.tag)]byte{}
	_ [unsafe.Offsetof(shared.DiskEntry{}.Next)]byte = [unsafe.Offsetof(entry{}.next)]byte{}
)

// Share describes the index in control, and returns its region. It must come
// before any other call.
func (c *Cache) Share(control *shared.Control) *shared.Region {
	control.DiskSlots, control.DiskBuckets = uint32(len(c.entries)), uint32(len(c.buckets))
	c.health.published = &control.DiskHealthy
	c.health.publish()
	return c.region
}

// Probe finds a disk that hangs under clients, which cannot say so. It does not wait,
// and must be called again for as long as it returns true.
func (c *Cache) Probe() (undecided bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h := &c.health
	if c.health.publish(); h.stalled() {
		c.health.warnOfSlowness(time.Since(h.progressAt))
		return false
	}
	if h.probing || h.probed || c.simulated() {
		h.probed = false
		return h.probing
	}
	h.probing = true
	h.beginRead()
	crash.Go(func() {
		_, _ = c.device.ReadAt([][]byte{alignedBytes(c.pageSize)}, 0) // an error is an answer too
		c.mu.Lock()
		defer c.mu.Unlock()
		h.probing, h.probed, h.progressAt = false, true, time.Now()
		h.reading--
	})
	return true
}

// clientsView is the file of pages on a read-only mount, which is made once.
type clientsView struct {
	once sync.Once
	fd   int
	err  error
}

func (v *clientsView) close() {
	if v.once.Do(func() { v.err = os.ErrClosed }); v.err == nil {
		_ = unix.Close(v.fd)
	}
}

// OpenPages returns a new descriptor for direct reads of the pages. Only a daemon
// of root's has clients from which the file's mode does not protect it.
func (c *Cache) OpenPages() (int, error) {
	if c.simulated() {
		return -1, errors.ErrUnsupported
	}
	if os.Geteuid() != 0 {
		return shared.Reopen(c.dir.pages.fd, unix.O_RDONLY|unix.O_DIRECT)
	}
	v := &c.forClients
	if v.once.Do(func() { v.fd, v.err = shared.ReopenReadOnly(c.dir.pages.fd, 0) }); v.err != nil {
		return -1, v.err
	}
	return shared.Reopen(v.fd, unix.O_RDONLY|unix.O_DIRECT)
}

// Publish keeps the number under which the index lists the file's pages in a place,
// until it is called with nil.
func (f *File) Publish(place *atomic.Uint32) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	if f.published != nil {
		f.published.Store(0)
	}
	f.published = place
	f.setNumber(f.number)
}

func (f *File) setNumber(number uint32) {
	if f.number = number; f.published != nil {
		f.published.Store(number)
	}
}

// NoteHit records that a client has read a page from the disk.
func (f *File) NoteHit(page int64, use Use, priority uint8) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if slot := c.find(f.number, page); slot != 0 {
		c.noteHit(slot, use, priority)
	} else {
		c.counts.Hits++
	}
}
