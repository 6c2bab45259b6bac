package cache

// This file finds frames for pages and takes them back. Pool.mu is held throughout.

func (p *Pool) spareFrames() int {
	return min(spareBytes/p.config.PageSize, p.frames/4)
}

// freeFrames is negative for a while after the pool or its share has shrunk.
func (p *Pool) freeFrames() int {
	return p.frames - p.tierOverhead() - p.arena.inUse() + min(p.looseFrames, p.spareFrames())
}

// memoryLimit is how many frames may be backed by memory.
func (p *Pool) memoryLimit() int { return p.frames - p.tierOverhead() + p.spareFrames() }

// makeRoom evicts until one more frame may be taken for a page of f. It never
// waits, and fails if every frame is in use or dirty.
func (p *Pool) makeRoom(f *File, loose bool) bool {
	if loose {
		for p.looseFrames >= p.spareFrames() && p.dropLingering() {
		}
		if p.looseFrames < p.spareFrames() && p.arena.inUse() < p.memoryLimit() {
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
	f := p.files[p.table.at(slot).file]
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
	slot := p.queues[looseQueue].head
	if slot == 0 {
		return false
	}
	p.files[p.table.at(slot).file].drop(slot)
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

func (p *Pool) giveFrame(e *entry) {
	e.frame = p.arena.take()
	p.considerPrefault()
	if !e.is(managed) {
		p.looseFrames++
	}
}

func (p *Pool) takeFrameBack(e *entry) {
	if !e.is(managed) {
		p.looseFrames--
	}
	p.arena.put(e.frame)
	e.frame = 0
	p.arena.release(p.memoryLimit())
	p.roomMade.Broadcast()
}

// enqueue makes a page the youngest of a queue, or takes it off with noQueue.
func (p *Pool) enqueue(slot int32, queue queueID) {
	e := p.table.at(slot)
	if e.queue != noQueue {
		p.table.unlink(&p.queues[e.queue], byAge, slot)
	}
	if e.queue = queue; queue != noQueue {
		p.table.push(&p.queues[queue], byAge, slot)
	}
}
