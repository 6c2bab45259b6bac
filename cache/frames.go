package cache

import "github.com/dbcachefs/dbcachefs/cache/internal/pagetable"

// This file finds frames for pages and takes them back. Pool.mu is held throughout.

// The pool's queues, of which a page is on at most one.
const (
	noQueue    pagetable.QueueID = iota
	looseQueue                   // lingering pages
	hotQueue                     // the clean pages that were used last, which stay plain
	plainQueue                   // older ones, which the tier may take
	twinQueue                    // pages that are both plain and compressed
	queueCount
)

func (p *Pool) spareFrames() int {
	return min(spareBytes/p.config.PageSize, p.frames/4)
}

// freeFrames is negative for a while after the pool or its share has shrunk.
func (p *Pool) freeFrames() int {
	return p.frames - p.tierOverhead() - p.arena.InUse() + min(p.looseFrames, p.spareFrames())
}

// memoryLimit is how many frames may be backed by memory.
func (p *Pool) memoryLimit() int { return p.frames - p.tierOverhead() + p.spareFrames() }

// makeRoom evicts until one more frame may be taken for a page of f. It never
// waits, and fails if every frame is in use or dirty.
func (p *Pool) makeRoom(f *File, loose bool) bool {
	if loose {
		for p.looseFrames >= p.spareFrames() && p.dropLingering() {
		}
		if p.looseFrames < p.spareFrames() && p.arena.InUse() < p.memoryLimit() {
			return true
		}
	}
	for p.freeFrames() <= 0 {
		if !p.reclaim(f) {
			return false
		}
	}
	p.considerPacking()
	return true
}

// reclaim gives up one page, or one plain copy of a page. That need not free a
// frame: the victim may be compressed or dirty.
func (p *Pool) reclaim(needy *File) bool {
	if p.looseFrames > p.spareFrames() && p.dropLingering() || p.dropTwin(p.twinLimit()) {
		return true
	}
	if needy == nil {
		if needy = p.anyFileWithPages(); needy == nil {
			return false
		}
	}
	slot, ok := p.replace.Evict(needy.replace, p.canEvict)
	if !ok {
		return p.dropLingering()
	}
	f := p.files[p.table.At(slot).File]
	f.counters.Evictions++
	p.counters.Evictions++
	p.packer.evictions++
	f.loosen(slot)
	f.expel(slot)
	return true
}

func (p *Pool) anyFileWithPages() *File {
	for _, f := range p.files {
		if f != nil {
			return f
		}
	}
	return nil
}

func (p *Pool) dropLingering() bool {
	slot := p.queues[looseQueue].Head
	if slot == 0 {
		return false
	}
	p.files[p.table.At(slot).File].drop(slot)
	return true
}

// awaitRoom waits until makeRoom is worth another try. It fails if only pages
// that the store refuses stand in the way.
func (p *Pool) awaitRoom(r *Request) error {
	if p.flusher.lastError != nil && p.stuckPages() >= p.dirtyCeiling() {
		return p.flusher.lastError
	}
	r.willWait()
	p.wakeFlusher()
	p.roomMade.Wait()
	return nil
}

func (p *Pool) giveFrame(e *pagetable.Entry) {
	e.Frame = p.arena.Take()
	p.considerPrefault()
	if !e.Is(pagetable.Managed) {
		p.looseFrames++
	}
}

func (p *Pool) takeFrameBack(e *pagetable.Entry) {
	if !e.Is(pagetable.Managed) {
		p.looseFrames--
	}
	p.table.Retract(e)
	p.arena.Put(e.Frame)
	e.Frame = 0
	p.arena.Release(p.memoryLimit())
	p.roomMade.Broadcast()
}

// enqueue makes a page the youngest of a queue, or takes it off with noQueue.
func (p *Pool) enqueue(slot int32, queue pagetable.QueueID) {
	e := p.table.At(slot)
	if e.Queue != noQueue {
		p.table.Unlink(&p.queues[e.Queue], pagetable.ByAge, slot)
	}
	if e.Queue = queue; queue != noQueue {
		p.table.Push(&p.queues[queue], pagetable.ByAge, slot)
	}
}
