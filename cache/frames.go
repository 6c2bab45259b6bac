package cache

import (
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// This file finds frames for pages and takes them back.

// The pool's queues, of which a page is on at most one.
const (
	noQueue           pagetable.QueueID = iota
	retainedQueue                       // retained pages
	hotQueue                            // the clean pages that were used last, which stay plain
	plainQueue                          // older ones, which the tier may take
	decompressedQueue                   // pages that are both plain and compressed
	queueCount
)

func (p *Pool) spareFramesLocked() int {
	return min(spareBytes/p.config.PageSize, p.frames/4)
}

// freeFramesLocked is negative for a while after the pool or its share has shrunk.
func (p *Pool) freeFramesLocked() int {
	return p.frames - p.tier.overheadLocked() - p.arena.InUse() + min(p.unmanagedFrames, p.spareFramesLocked())
}

// memoryLimitLocked is how many frames may be backed by memory.
func (p *Pool) memoryLimitLocked() int {
	return p.frames - p.tier.overheadLocked() + p.spareFramesLocked()
}

// makeRoomLocked evicts until one more frame may be taken for a page of f. It never
// waits, and fails if every frame is in use or dirty.
func (p *Pool) makeRoomLocked(f *File, unmanaged bool) bool {
	if unmanaged {
		for p.unmanagedFrames >= p.spareFramesLocked() && p.dropRetainedLocked() {
		}
		if p.unmanagedFrames < p.spareFramesLocked() && p.arena.InUse() < p.memoryLimitLocked() {
			return true
		}
	}
	for p.freeFramesLocked() <= 0 {
		if !p.reclaimLocked(f) {
			return false
		}
	}
	p.compressor.considerLocked()
	return true
}

// reclaimLocked gives up one page, or one plain copy of a page. That need not free a
// frame: the victim may be compressed or dirty. It takes the first of these:
//
//  1. The oldest retained page, if unmanaged pages have more than the spare frames.
//  2. The frame of the coldest decompressed page, if there are too many of those.
//  3. The victim of replacement, whose steps are listed at [replace.Manager.Evict].
//  4. The oldest retained page.
func (p *Pool) reclaimLocked(needy *File) bool {
	if p.unmanagedFrames > p.spareFramesLocked() && p.dropRetainedLocked() || p.tier.dropDecompressedLocked(p.tier.decompressedLimitLocked()) {
		return true
	}
	if needy == nil {
		if needy = p.anyFileWithPagesLocked(); needy == nil {
			return false
		}
	}
	slot, ok := p.replace.Evict(needy.replace, p.canEvict)
	if !ok {
		return p.dropRetainedLocked()
	}
	f := p.files[p.table.At(slot).File]
	f.countLocked(func(c *report.Counters) { c.Evictions++ })
	p.compressor.evictions++
	f.unmanageLocked(slot)
	f.dropWhenIdleLocked(slot)
	return true
}

func (p *Pool) anyFileWithPagesLocked() *File {
	for _, f := range p.files {
		if f != nil {
			return f
		}
	}
	return nil
}

func (p *Pool) dropRetainedLocked() bool {
	slot := p.queues[retainedQueue].Oldest
	if slot == 0 {
		return false
	}
	p.files[p.table.At(slot).File].dropLocked(slot)
	return true
}

// awaitRoomLocked waits until makeRoomLocked is worth another try. It fails if only pages
// that the store refuses stand in the way.
// It may drop the mutex meanwhile.
func (p *Pool) awaitRoomLocked(r *Request) error {
	if p.flusher.lastError != nil && p.flusher.stuckPagesLocked() >= p.flusher.dirtyCeilingLocked() {
		return p.flusher.lastError
	}
	r.willWait()
	p.flusher.wakeUpLocked()
	p.roomMade.Wait()
	return nil
}

func (p *Pool) giveFrameLocked(e *pagetable.Entry) {
	e.Frame = p.arena.Take()
	p.considerPrefaultLocked()
	if !e.Is(pagetable.Managed) {
		p.unmanagedFrames++
	}
}

func (p *Pool) takeFrameBackLocked(e *pagetable.Entry) {
	if !e.Is(pagetable.Managed) {
		p.unmanagedFrames--
	}
	p.table.Retract(e)
	p.arena.Put(e.Frame)
	e.Frame = 0
	p.arena.Release(p.memoryLimitLocked())
	p.roomMade.Broadcast()
}

// enqueueLocked makes a page the youngest of a queue, or takes it off with noQueue.
func (p *Pool) enqueueLocked(slot int32, queue pagetable.QueueID) {
	e := p.table.At(slot)
	if e.Queue != noQueue {
		p.table.Unlink(&p.queues[e.Queue], pagetable.ByAge, slot)
	}
	if e.Queue = queue; queue != noQueue {
		p.table.Push(&p.queues[queue], pagetable.ByAge, slot)
	}
}
