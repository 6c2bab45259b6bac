package disk

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// This file reads the disk in a way that the caller can give up. A read that hangs may
// still fill its buffer at any time, so a reader has a buffer of its own and copies from it.

const (
	maxReaders, readerBytes = 16, 256 << 10
	// parallelReads is the queue depth for a large request whose pages lie scattered.
	// One at a time, they would come more slowly than from the volume.
	parallelReads = 8
	// readPatience is how long a request waits before it goes to the volume instead.
	readPatience = 2 * stallTime
)

type readers struct {
	parts   chan part
	started atomic.Int32
}

// A reading is one request that readers work on.
type reading struct {
	done  chan struct{}
	timer *time.Timer

	mu      sync.Mutex
	left    int // parts, and one for the caller while it hands them out
	failure error
	// whenDone is set once the caller has left. Its pages must not be touched then.
	whenDone func()
}

// A part is some of a reading's pages.
type part struct {
	reading *reading
	pages   []Page
}

func newReading() *reading {
	return &reading{done: make(chan struct{}, 1), timer: time.NewTimer(readPatience)}
}

// partLength is how many of the pages one reader should take.
func (c *Cache) partLength(pages []Page) int {
	runs := 0
	for i, page := range pages {
		if page.slot != 0 && (i == 0 || page.slot != pages[i-1].slot+1) {
			runs++
		}
	}
	length := len(pages)
	if runs > parallelReads {
		length = (length + parallelReads - 1) / parallelReads
	}
	return min(length, readerBytes/c.pageSize)
}

// readSlots reads the located pages, without the mutex. The error is the reason for a
// page that it did not find. If it gives up, the read counts as under way until it ends.
func (c *Cache) readSlots(r *Request, began time.Time, onDisk int) (answered bool, err error) {
	if r.reading == nil {
		r.reading = newReading()
	}
	g := r.reading
	g.left, g.failure = 1, nil
	if g.timer.Reset(readPatience); c.config.IgnoreSpeed {
		g.timer.Stop()
	}
	defer g.timer.Stop()
	inTime := true
	for rest, length := r.Pages, c.partLength(r.Pages); inTime && len(rest) > 0; rest = rest[min(length, len(rest)):] {
		inTime = c.handOut(part{g, rest[:min(length, len(rest))]})
	}
	if inTime {
		g.finish(nil)
		select {
		case <-g.done:
			return true, g.failure
		case <-g.timer.C:
		}
	}
	r.reading = nil
	g.leave(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.endRead(began, time.Since(began), onDisk)
	})
	if !inTime {
		g.finish(nil)
	}
	return false, nil
}

// handOut returns false if no reader became free in time.
func (c *Cache) handOut(p part) bool {
	p.reading.mu.Lock()
	p.reading.left++
	p.reading.mu.Unlock()
	select {
	case c.readers.parts <- p:
		return true
	default:
	}
	if c.readers.started.Add(1) <= maxReaders {
		crash.Go(func() { c.serveParts(p) })
		return true
	}
	c.readers.started.Add(-1)
	select {
	case c.readers.parts <- p:
		return true
	case <-p.reading.timer.C:
		p.reading.finish(nil)
		return false
	}
}

func (g *reading) finish(failure error) {
	g.mu.Lock()
	if failure != nil {
		g.failure = failure
	}
	g.left--
	last, whenDone := g.left == 0, g.whenDone
	g.mu.Unlock()
	if last && whenDone != nil {
		whenDone()
	} else if last {
		g.done <- struct{}{}
	}
}

func (g *reading) leave(whenDone func()) {
	g.mu.Lock()
	g.whenDone = whenDone
	done := g.left == 0
	g.mu.Unlock()
	if done {
		whenDone()
	}
}

// unlessLeft calls f while the caller cannot leave.
func (g *reading) unlessLeft(f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.whenDone == nil {
		f()
	}
}

func (c *Cache) serveParts(first part) {
	buffer, own, vector := alignedBytes(readerBytes), []Page(nil), make([][]byte, 1)
	for p, open := first, true; open; p, open = <-c.readers.parts {
		own = own[:0]
		p.reading.unlessLeft(func() { own = append(own, p.pages...) })
		failure := c.readRuns(own, buffer, vector)
		p.reading.unlessLeft(func() {
			for i, page := range own {
				if page.slot != 0 && page.found {
					copy(p.pages[i].Bytes, page.Bytes)
					p.pages[i].found = true
				}
			}
		})
		p.reading.finish(failure)
	}
}

// readRuns points the pages into the buffer, and reads neighbouring slots together.
func (c *Cache) readRuns(pages []Page, buffer []byte, vector [][]byte) (failure error) {
	for rest := pages; len(rest) > 0; {
		if rest[0].slot == 0 {
			rest = rest[1:]
			continue
		}
		length := 1
		for length < len(rest) && rest[length].slot == rest[0].slot+uint32(length) {
			length++
		}
		run := rest[:length]
		vector[0], buffer, rest = buffer[:length*c.pageSize], buffer[length*c.pageSize:], rest[length:]
		n, err := c.device.ReadAt(vector, c.offsetOf(run[0].slot))
		if err == nil && n < length*c.pageSize {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			failure = err
			continue
		}
		for i := range run {
			run[i].Bytes = vector[0][i*c.pageSize:][:c.pageSize]
			if run[i].found = checksum(run[i].Bytes) == run[i].sum; !run[i].found {
				failure = errChecksum
			}
		}
	}
	return failure
}
