package disk

import (
	"errors"
	"strconv"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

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
	c.publishHealth()
	return c.region
}

// publishHealth leaves a disk that is slow or failing to the daemon. Clients send it
// some of their misses in any case, by which it goes on judging the disk.
func (c *Cache) publishHealth() {
	if h := &c.health; h.published != nil {
		var healthy uint32
		if !h.slow && !h.stalled() && h.failures == 0 {
			healthy = 1
		}
		if h.published.Load() != healthy {
			h.published.Store(healthy)
		}
	}
}

// OpenPages returns a new descriptor for direct reads of the pages.
func (c *Cache) OpenPages() (int, error) {
	if c.simulated() {
		return -1, errors.ErrUnsupported
	}
	return unix.Open("/proc/self/fd/"+strconv.Itoa(c.dir.pages.fd), unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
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
