package cache

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/recovery"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// RecordsVersion numbers the layout of the records by which one pool takes over from
// another. A pool refuses records of a version that it does not know.
const RecordsVersion = recovery.Version

// ErrDamaged says that a takeover cannot trust the records. No page has been written.
var ErrDamaged = recovery.ErrDamaged

// Takeover lets a new pool adopt the frames of one that was killed or detached. Dirty
// pages stay dirty, and failures of write-back are still reported. Hints and compressed
// pages are not kept. The page size must be the same; all other settings may change.
//
// After [New], call [Pool.Add] for the files of [Pool.Inherited], and then
// [Pool.FinishTakeover], before any read or write. A write, a truncation or an Allocate
// that the old pool had not finished may be partly done, and must be repeated. The
// process may be killed at any of these steps, and another can then start over.
type Takeover struct {
	// Descriptors are from [Pool.Descriptors] of the old pool, or of any before it. They
	// stay the caller's. Without them there is no takeover.
	Descriptors []int
	// Cold drops the pages that are durable in their stores.
	Cold bool
	// DiskIndex is the memory of a dead pool's SharedMemory.DiskIndex, or nil. It is read only
	// in New. No store may have been changed by another pool since.
	DiskIndex []byte
}

// InheritedFile is a file of the old pool.
type InheritedFile struct {
	// ID is the one that it was added under.
	ID uint64
	// Needed says that it has pages to write or a failure to report. It must be added,
	// with a store that takes writes.
	Needed bool
}

// Descriptors returns new descriptors of the memory that a successor needs. While one
// process keeps them open, no acknowledged write is lost with the pool's own process.
func (p *Pool) Descriptors() ([]int, error) {
	if p.memory == nil {
		return nil, errors.ErrUnsupported
	}
	return pagetable.Descriptors(p.memory)
}

// Detach is Close for a pool that another will take over. It leaves the frames and their
// records as they are.
func (p *Pool) Detach() {
	if p.stop(); p.memory != nil {
		pagetable.Detach(p.memory)
	}
}

// Inherited lists the old pool's files that have not been added yet.
func (p *Pool) Inherited() (files []InheritedFile) {
	defer p.lock().Unlock()
	if p.heir != nil {
		for _, l := range p.heir.legacies {
			if l != nil {
				files = append(files, InheritedFile{l.ID, l.needed})
			}
		}
	}
	return files
}

// FinishTakeover frees the pages of the files that were not added, and starts to write
// back dirty ones. If its error wraps [ErrDamaged], only Close or Detach may follow.
// Without a takeover it does nothing.
func (p *Pool) FinishTakeover() error {
	defer p.lock().Unlock()
	if p.heir == nil {
		return nil
	}
	if err := p.heir.finish(); err != nil {
		return err
	}
	if p.heir = nil; p.disk != nil {
		p.disk.FinishTakeover()
	}
	p.start()
	return nil
}

// trustsDisk reports whether the old pool had told the disk cache of every change to a
// file's store, other than the write-back of pages that are still dirty.
func (p *Pool) trustsDisk(id uint64) bool {
	defer p.lock().Unlock()
	if p.heir == nil {
		return false
	}
	l := p.heir.byID[id]
	return l != nil && !l.Changing && l.Errno == 0 && l.Lost.Epoch == 0
}

// heir holds the old pool's frames until their files claim them.
type heir struct {
	*buffers
	cold     bool
	legacies []*legacy // by the number of their record; nil once adopted
	byID     map[uint64]*legacy
	doubt    error
}

// legacy is what the old pool has left of one file.
type legacy struct {
	recovery.File
	record   int32
	frames   []int32
	dirtyEnd int64 // of its last dirty block
	needed   bool
}

func newHeir(b *buffers, cold bool) (*heir, error) {
	h, fr := &heir{buffers: b, cold: cold, byID: map[uint64]*legacy{}}, &b.frames
	for number, file := range fr.records.Files() {
		l := &legacy{File: file, record: number, needed: file.Errno != 0 || file.Lost.Epoch != 0}
		h.legacies = append(append(h.legacies, make([]*legacy, int(number)-len(h.legacies))...), l)
		if _, twice := h.byID[file.ID]; twice { // nothing tells which is whose, so neither can be added
			l = nil
		}
		h.byID[file.ID] = l
	}
	for frame, page := range fr.records.Pages() {
		l := h.legacies[page.File]
		l.frames = append(l.frames, frame)
		if page.Dirty != 0 {
			l.dirtyEnd = max(l.dirtyEnd, b.offsetOf(page.Number)+int64(bits.Len32(page.Dirty)*blockSize))
		}
		l.needed = l.needed || page.Dirty != 0 || l.Syncing && l.Unsynced(&page)
		fr.arena.Assign(frame, math.MaxInt32)
	}
	var st unix.Stat_t
	fd, _ := b.memory.Regions[shared.RegionFrames].Descriptors()
	if err := unix.Fstat(fd, &st); err != nil {
		return nil, err
	}
	if fr.backed = int(st.Size >> b.pageShift); int(fr.arena.Top()) >= fr.backed {
		return nil, fmt.Errorf("%w: frame %d does not exist", ErrDamaged, fr.arena.Top())
	}
	return h, b.memory.Cover(int(fr.arena.Top()))
}

// adopt gives a new file what the old pool had of it, if anything. Each step leaves
// records from which another heir would come to the same end.
func (h *heir) adopt(n *inode) bool {
	l := h.byID[n.id]
	if l == nil {
		return false
	}
	h.byID[n.id], h.legacies[l.record], n.record = nil, nil, l.record
	n.size = max(n.stored, min(l.Size, l.dirtyEnd))
	unsynced := max(l.Synced+1, l.Evicted.Epoch)
	n.sync = syncState{
		epoch: unsynced, changed: unsynced, dataSynced: l.Synced, fullySynced: l.Synced,
		errno: syscall.Errno(l.Errno), evicted: pageMark(l.Evicted), lost: pageMark(l.Lost),
	}
	if l.Errno != 0 {
		n.sync.unreported = n.sync.errno
	}
	if l.Errno != 0 || l.Lost.Epoch != 0 {
		n.count(func(c *report.Counters) { c.WriteErrors++ })
	}
	// Until all pages are done, the file's record must go on saying how far they can be trusted.
	n.sync.syncing, n.closed = l.Syncing, l.Changing
	for i, frame := range l.frames {
		if i%preloadPages == 0 {
			h.preloadFrames(n, l.frames[i:min(i+preloadPages, len(l.frames))])
		}
		page := h.frames.records.Page(frame)
		e := pagetable.Entry{Frame: frame}
		if e.Page = page.Number; l.Unsynced(&page) {
			e.SyncEpoch = unsynced
		}
		dirty := uint16(page.Dirty)
		if l.Syncing && e.SyncEpoch != 0 && (dirty != 0 || !l.Changing) { // nobody knows whether that sync failed
			dirty = blocksTouching(0, h.pageSize)
		}
		unwanted := l.Changing || h.cold && e.SyncEpoch == 0 || int(frame) > h.frames.limit()
		switch twin := h.table.Find(n.index, e.Page); {
		case twin != 0: // it was being moved
			if !bytes.Equal(h.frames.bytes(h.table.At(twin)), h.frames.bytes(&e)) {
				h.doubt = cmp.Or(h.doubt, fmt.Errorf("%w: two frames hold page %d of %v", ErrDamaged, e.Page, n.store))
				continue
			}
			h.release(frame)
		case h.offsetOf(e.Page) >= n.size:
			h.release(frame)
		case dirty == 0 && unwanted:
			n.noteEviction(&e)
			h.release(frame)
		default:
			h.enter(n, &e, dirty)
		}
	}
	n.sync.syncing, n.closed = false, false
	n.save()
	return true
}

// preloadFrames lets the waits for the page table's memory overlap. One by one, they are half of the pause.
func (h *heir) preloadFrames(n *inode, frames []int32) {
	var pages [preloadPages]pagetable.Key
	for i, frame := range frames {
		pages[i] = pagetable.Key{File: n.index, Page: h.frames.records.Page(frame).Number}
	}
	pagetable.Preload(h.memory, pages[:len(frames)])
}

// enter makes a resident page of a frame that has a record.
func (h *heir) enter(n *inode, from *pagetable.Entry, dirty uint16) {
	slot := h.table.Add(n.index, from.Page)
	h.table.Push(&n.pages, slot)
	e := h.table.At(slot)
	e.Frame, e.SyncEpoch, e.Flags = from.Frame, from.SyncEpoch, pagetable.Recorded
	h.frames.arena.Assign(e.Frame, slot)
	h.frames.unmanaged++
	if inFile := n.size - h.offsetOf(e.Page); inFile < int64(h.pageSize) {
		clear(h.frames.bytes(e)[inFile:]) // an unfinished append may have left bytes there
	}
	h.dirty.set(n, slot, dirty)
	h.replace.InsertWanted(n.replace, slot, e.Page, h.manage(n, slot))
	h.settle(n, slot)
}

func (h *heir) release(frame int32) {
	h.frames.records.ErasePage(frame)
	h.frames.arena.Put(frame)
}

func (h *heir) finish() error {
	for _, l := range h.legacies {
		if l != nil && l.needed {
			h.doubt = cmp.Or(h.doubt, fmt.Errorf("%w: the file with id %d has unwritten pages or an unreported failure, and was not found", ErrDamaged, l.ID))
		}
	}
	if h.doubt != nil {
		return h.doubt
	}
	for _, l := range h.legacies {
		if l != nil {
			for _, frame := range l.frames {
				h.release(frame)
			}
			h.frames.records.EraseFile(l.record)
		}
	}
	for h.frames.free() < 0 && h.reclaim(nil) {
	}
	return nil
}
