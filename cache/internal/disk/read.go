package disk

import (
	"cmp"
	"errors"
	"io"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// parallelReads is the queue depth for a large request whose pages lie scattered.
// One at a time, they would come more slowly than from the volume.
const parallelReads = 8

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
	defer c.publishHealth()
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
			c.noteUse(page.slot, r.Use, page.Priority)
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

// readSlots reads the located pages, without the mutex. The error is the reason
// for a page that it did not find.
func (c *Cache) readSlots(r *Request) error {
	runs := 0
	for i, page := range r.Pages {
		if page.slot != 0 && (i == 0 || page.slot != r.Pages[i-1].slot+1) {
			runs++
		}
	}
	if runs <= parallelReads {
		return c.readRuns(r.Pages, &r.vector)
	}
	var readers crash.Group
	var failures [parallelReads]error
	size := (len(r.Pages) + parallelReads - 1) / parallelReads
	for i := 0; i*size < len(r.Pages); i++ {
		readers.Go(func() { failures[i] = c.readRuns(r.Pages[i*size:min((i+1)*size, len(r.Pages))], new([][]byte)) })
	}
	readers.Wait()
	return cmp.Or(failures[:]...)
}

// readRuns reads neighbouring slots together.
func (c *Cache) readRuns(pages []Page, vector *[][]byte) (failure error) {
	for rest := pages; len(rest) > 0; {
		if rest[0].slot == 0 {
			rest = rest[1:]
			continue
		}
		*vector = (*vector)[:0]
		for n := 0; n < min(len(rest), maxVector) && rest[n].slot == rest[0].slot+uint32(n); n++ {
			*vector = append(*vector, rest[n].Bytes)
		}
		run := rest[:len(*vector)]
		rest = rest[len(run):]
		n, err := c.device.ReadAt(*vector, c.offsetOf(run[0].slot))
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
