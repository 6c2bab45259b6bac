package disk

import (
	"errors"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

var errChecksum = errors.New("a page does not match its checksum")

// checksum is no CRC, since all pages that end in their own CRC have the same one.
func checksum(page []byte) uint32 { return uint32(xxhash.Sum64(page)) }

// A Request is the pages of one read, in order. Reusing one saves every allocation.
type Request struct {
	Pages   []Page
	Use     Use
	reading *reading
}

// Read fills those of the request's pages that the cache has, and returns how
// long it waited for the disk. It may leave any bytes in the other pages.
func (f *File) Read(r *Request) time.Duration {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.health.publish()
	onDisk := f.locate(r)
	if onDisk == 0 || !c.health.mayRead() {
		return 0
	}
	began := c.health.beginRead()
	c.mu.Unlock()
	abandoned, err := c.readers.read(r)
	took := time.Since(began)
	c.mu.Lock()
	if abandoned != nil {
		c.endReadLater(abandoned, began, onDisk)
		c.health.warnOfSlowness(took)
		for i := range r.Pages {
			r.Pages[i].found = r.Pages[i].found && r.Pages[i].slot == 0
		}
		return took
	}
	c.health.endRead(began, took, onDisk)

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
	c.emptyIfGivenUp()
	return took
}

// endReadLater counts a read that was given up as under way, until it ends.
func (c *Cache) endReadLater(abandoned *reading, began time.Time, pages int) {
	crash.Go(func() {
		<-abandoned.done
		c.mu.Lock()
		defer c.mu.Unlock()
		c.health.endRead(began, time.Since(began), pages)
	})
}

// locate fills the pages that need no I/O, and returns how many others have a slot.
// Those between two absent pages get none: the volume's one read brings them anyway.
func (f *File) locate(r *Request) (onDisk int) {
	c := f.cache
	firstAbsent, lastAbsent := len(r.Pages), -1
	for i := range r.Pages {
		page := &r.Pages[i]
		if page.slot, page.found = c.find(f.number, page.Number), false; page.slot == 0 {
			firstAbsent, lastAbsent = min(firstAbsent, i), i
		}
	}
	for i := range r.Pages {
		page := &r.Pages[i]
		switch e := &c.entries[page.slot]; {
		case page.slot == 0:
		case firstAbsent < i && i < lastAbsent:
			c.admission.noteUse(page.slot, r.Use, page.Priority)
			page.slot = 0
		case c.simulated() || e.tag.is(staged):
			copy(page.Bytes, c.writer.staged[page.slot])
			c.noteHit(page.slot, r.Use, page.Priority)
			page.slot, page.found = 0, true
		default:
			page.sum = e.sum
			onDisk++
		}
	}
	return onDisk
}

func (c *Cache) noteHit(slot uint32, use Use, priority uint8) {
	c.counts.Hits++
	c.admission.noteHit(slot, use, priority)
}

// noteFailure counts a page that could not be read or written.
func (c *Cache) noteFailure(err error) {
	if c.counts.Errors++; c.counts.Errors == 1 {
		c.health.warn(&c.health.warnFailing, "the disk cache is failing or damaged; the volume is read instead", "error", err.Error())
	}
	c.health.noteFailure()
}

// emptyIfGivenUp drops the mutex now and then. The disk is resting, so nobody else reads it.
func (c *Cache) emptyIfGivenUp() {
	if !c.health.givenUp {
		return
	}
	c.health.givenUp = false
	c.health.publish()
	for slot := 1; slot < len(c.entries); slot++ {
		if c.entries[slot].tag != 0 {
			c.vacate(uint32(slot))
		}
		if slot%stepSlots == 0 {
			c.pause()
		}
	}
}
