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
	device   Device
	pageSize int
	patient  bool // they never give up
	parts    chan part
	started  atomic.Int32
}

// A reading is one request that readers work on.
type reading struct {
	done  chan struct{}
	timer *time.Timer

	mu      sync.Mutex
	left    int // parts, and one for the caller while it hands them out
	failure error
	// abandoned is set once the caller has left. Its pages must not be touched then.
	abandoned bool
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
func (rs *readers) partLength(pages []Page) int {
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
	return min(length, readerBytes/rs.pageSize)
}

// read reads the located pages, without the mutex. The error is the reason for a page
// that it did not find. If it gives up, it returns the reading, whose done tells the end.
func (rs *readers) read(r *Request) (abandoned *reading, err error) {
	if r.reading == nil {
		r.reading = newReading()
	}
	g := r.reading
	g.left, g.failure = 1, nil
	if g.timer.Reset(readPatience); rs.patient {
		g.timer.Stop()
	}
	defer g.timer.Stop()
	inTime := true
	for rest, length := r.Pages, rs.partLength(r.Pages); inTime && len(rest) > 0; rest = rest[min(length, len(rest)):] {
		inTime = rs.handOut(part{g, rest[:min(length, len(rest))]})
	}
	if g.finish(nil); inTime {
		select {
		case <-g.done:
			return nil, g.failure
		case <-g.timer.C:
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.abandoned, r.reading = true, nil
	return g, nil
}

// handOut returns false if no reader became free in time.
func (rs *readers) handOut(p part) bool {
	p.reading.mu.Lock()
	p.reading.left++
	p.reading.mu.Unlock()
	select {
	case rs.parts <- p:
		return true
	default:
	}
	if rs.started.Add(1) <= maxReaders {
		crash.Go(func() { rs.serveParts(p) })
		return true
	}
	rs.started.Add(-1)
	select {
	case rs.parts <- p:
		return true
	case <-p.reading.timer.C:
		p.reading.finish(nil)
		return false
	}
}

func (g *reading) finish(failure error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if failure != nil {
		g.failure = failure
	}
	if g.left--; g.left == 0 {
		g.done <- struct{}{}
	}
}

// unlessLeft calls f while the caller cannot leave.
func (g *reading) unlessLeft(f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.abandoned {
		f()
	}
}

func (rs *readers) serveParts(first part) {
	buffer, own, vector := alignedBytes(readerBytes), []Page(nil), make([][]byte, 1)
	for p, open := first, true; open; p, open = <-rs.parts {
		own = own[:0]
		p.reading.unlessLeft(func() { own = append(own, p.pages...) })
		failure := rs.readRuns(own, buffer, vector)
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
func (rs *readers) readRuns(pages []Page, buffer []byte, vector [][]byte) (failure error) {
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
		vector[0], buffer, rest = buffer[:length*rs.pageSize], buffer[length*rs.pageSize:], rest[length:]
		n, err := rs.device.ReadAt(vector, int64(run[0].slot)*int64(rs.pageSize))
		if err == nil && n < length*rs.pageSize {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			failure = err
			continue
		}
		for i := range run {
			run[i].Bytes = vector[0][i*rs.pageSize:][:rs.pageSize]
			if run[i].found = checksum(run[i].Bytes) == run[i].sum; !run[i].found {
				failure = errChecksum
			}
		}
	}
	return failure
}
