package disk

import (
	"errors"
	"io"
	"time"

	"github.com/cespare/xxhash/v2"
)

var errChecksum = errors.New("a page does not match its checksum")

// checksum is no CRC, since all pages that end in their own CRC have the same one.
func checksum(page []byte) uint32 { return uint32(xxhash.Sum64(page)) }

// A Request is the pages of one read, in order. Reusing one saves every allocation.
type Request struct {
	Pages  []Page
	Use    Use
	vector [][]byte
}

// Read fills those of the request's pages that the cache has, and returns how
// long it waited for the disk. It may leave any bytes in the other pages.
func (f *File) Read(r *Request) time.Duration {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	onDisk := f.locate(r)
	if onDisk == 0 || !c.mayRead() {
		return 0
	}
	began := c.health.beginRead()
	c.mu.Unlock()
	err := c.readSlots(r)
	took := time.Since(began)
	c.mu.Lock()
	c.endRead(began, took, onDisk)

	for i := range r.Pages {
		switch page := &r.Pages[i]; {
		case page.slot == 0:
		case c.find(f.number, page.Number) != page.slot || c.entries[page.slot].sum != page.sum:
			page.found = false // it left meanwhile, and its slot may have been written
		case page.found:
			c.health.failures = 0
			c.noteHit(page.slot, r.Use, page.Priority)
		default:
			c.vacate(page.slot)
			c.noteFailure(err)
		}
	}
	return took
}

// locate fills the pages that need no I/O, and returns how many others have a slot.
func (f *File) locate(r *Request) (onDisk int) {
	c := f.cache
	for i := range r.Pages {
		page := &r.Pages[i]
		page.slot, page.found = 0, false
		slot := c.find(f.number, page.Number)
		switch e := &c.entries[slot]; {
		case slot == 0:
		case c.simulated() || e.tag.is(staged):
			copy(page.Bytes, c.writer.staged[slot])
			page.found = true
			c.noteHit(slot, r.Use, page.Priority)
		default:
			page.slot, page.sum = slot, e.sum
			onDisk++
		}
	}
	return onDisk
}

// readSlots reads neighbouring slots together, without the mutex. The error is
// the reason for a page that it did not find.
func (c *Cache) readSlots(r *Request) (failure error) {
	for rest := r.Pages; len(rest) > 0; {
		if rest[0].slot == 0 {
			rest = rest[1:]
			continue
		}
		r.vector = r.vector[:0]
		for n := 0; n < min(len(rest), maxVector) && rest[n].slot == rest[0].slot+uint32(n); n++ {
			r.vector = append(r.vector, rest[n].Bytes)
		}
		run := rest[:len(r.vector)]
		rest = rest[len(run):]
		n, err := c.device.ReadAt(r.vector, c.offsetOf(run[0].slot))
		if err == nil && n < len(run)*c.pageSize {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			failure = err
			continue
		}
		for i := range run {
			if run[i].found = checksum(run[i].Bytes) == run[i].sum; !run[i].found {
				failure = errChecksum
			}
		}
	}
	return failure
}
