package disk

import (
	"io"
	"math"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
)

// batchCount segments of pages may wait for the disk: 60 ms of a default cloud volume.
const batchCount = 8

// A batch is pages on their way to the disk, in the order of their arrival.
type batch struct {
	bytes []byte
	slots []uint32
}

// writer takes batches to the disk in order, so a slot that is given out twice
// ends with its later page.
type writer struct {
	filling *batch // nil if there is none; it waits until it is full
	idle    []*batch
	full    chan *batch
	done    chan struct{}
	staged  map[uint32][]byte // the latest bytes in a batch for each slot
}

func (c *Cache) startWriter() {
	w := &c.writer
	w.full, w.done, w.staged = make(chan *batch, batchCount), make(chan struct{}), map[uint32][]byte{}
	for range batchCount {
		w.idle = append(w.idle, &batch{bytes: alignedBytes(int(c.space.segmentSlots) * c.pageSize)})
	}
	go func() {
		defer close(w.done)
		defer crash.Guard()
		for b := range w.full {
			c.write(b)
		}
	}()
}

// stagingRoom is how many more pages the batches take.
func (c *Cache) stagingRoom() int {
	if c.simulated() {
		return math.MaxInt
	}
	room := len(c.writer.idle) * int(c.space.segmentSlots)
	if b := c.writer.filling; b != nil {
		room += int(c.space.segmentSlots) - len(b.slots)
	}
	return room
}

func (c *Cache) canStage() bool { return c.stagingRoom() > 0 && c.health.takesPages() }

// stage copies the bytes for an occupied slot into a batch.
func (c *Cache) stage(slot uint32, page []byte) {
	w := &c.writer
	if c.simulated() {
		c.counts.WrittenBytes += int64(c.pageSize)
		return
	}
	if last := len(w.idle) - 1; w.filling == nil {
		w.filling, w.idle = w.idle[last], w.idle[:last]
	}
	b := w.filling
	w.staged[slot] = c.pageOf(b, len(b.slots))
	copy(w.staged[slot], page)
	c.entries[slot].tag |= staged
	if b.slots = append(b.slots, slot); len(b.slots) == int(c.space.segmentSlots) {
		w.full <- b
		w.filling = nil
	}
}

func (c *Cache) pageOf(b *batch, i int) []byte { return b.bytes[i*c.pageSize:][:c.pageSize] }

// write takes one batch to the disk, neighbouring slots together.
func (c *Cache) write(b *batch) {
	sums, failures := make([]uint32, len(b.slots)), make([]error, len(b.slots))
	for first, end := 0, 0; first < len(b.slots); first = end {
		for end++; end < len(b.slots) && b.slots[end] == b.slots[end-1]+1; {
			end++
		}
		run := b.bytes[first*c.pageSize : end*c.pageSize]
		n, err := c.device.WriteAt(run, c.offsetOf(b.slots[first]))
		if err == nil && n < len(run) {
			err = io.ErrShortWrite
		}
		for i := first; i < end; i++ {
			sums[i], failures[i] = checksum(c.pageOf(b, i)), err
		}
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	w := &c.writer
	for i, slot := range b.slots {
		if failures[i] == nil {
			c.counts.WrittenBytes += int64(c.pageSize)
		}
		if &w.staged[slot][0] != &c.pageOf(b, i)[0] {
			continue // the slot has gone to a later page
		}
		delete(w.staged, slot)
		switch e := &c.entries[slot]; {
		case e.tag == 0:
		case failures[i] != nil:
			c.vacate(slot)
			c.noteFailure(failures[i])
		default:
			e.sum, e.tag = sums[i], e.tag&^staged
		}
	}
	b.slots = b.slots[:0]
	w.idle = append(w.idle, b)
	c.emptyIfGivenUp()
}

// finishWriting writes what is staged, and then calls last. It does not wait
// for a disk that has stalled.
func (c *Cache) finishWriting(last func()) {
	c.mu.Lock()
	hung := c.health.stalled()
	c.mu.Unlock()
	w := &c.writer
	if w.filling != nil {
		w.full <- w.filling
	}
	close(w.full)
	finished := make(chan struct{})
	go func() {
		defer close(finished)
		defer crash.Guard()
		<-w.done
		last()
	}()
	patience := c.config.patience(c.pageSize)
	if hung {
		patience = 0
	}
	select {
	case <-finished:
	case <-time.After(patience):
		c.health.warnSlow.Do(func() {
			c.health.log.Warn("the disk cache is too slow to be saved, and will start empty", "dir", c.config.Dir)
		})
	}
}
