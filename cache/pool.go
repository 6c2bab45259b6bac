package cache

import (
	"fmt"
	"math/bits"
	"sync"
	"syscall"

	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// spareBytes is memory beyond Config.Size that only unmanaged pages use. With it a
// dirty victim frees a frame at once, and a backup displaces nothing.
const spareBytes = 2 << 20

// Pool caches the pages of many files. It is safe for concurrent use.
type Pool struct {
	config     Config
	pageShift  uint
	canEvict   func(slot int32) bool // bound once, so that a miss allocates nothing
	disk       *disk.Cache           // nil if there is none
	stop       chan struct{}
	background crash.Group

	mu sync.Mutex
	// roomMade is signalled when a frame, a fix or a dirty page is given up.
	roomMade sync.Cond
	frames   int
	memory   *pagetable.Memory // nil if simulated
	arena    pagetable.Arena
	table    pagetable.Table
	queues   [queueCount]slots.List
	replace  *replace.Manager
	trees    *btree.Memory
	files    []*File
	vacant   []int32 // unused indexes of files
	counters report.Counters

	unmanagedFrames int    // frames of pages that are not managed
	requestFixes    int    // fixes that running requests may hold
	pinsClaimed     int64  // pages that the pin hints of all files cover
	states          uint64 // that files have published

	flusher    flusher
	readAhead  readAhead
	tier       compressedTier
	compressor compressor
	prefaulter prefaulter
	absorber   absorber
}

// New returns an empty pool. Close it to free its memory.
func New(config Config) (*Pool, error) {
	config, err := config.resolved()
	if err != nil {
		return nil, err
	}
	frames := int(config.Size/int64(config.PageSize) - config.diskIndexFrames())
	p := &Pool{
		config:    config,
		pageShift: uint(bits.TrailingZeros(uint(config.PageSize))),
		stop:      make(chan struct{}),
		frames:    frames,
		trees:     btree.NewMemory(config.Size),
	}
	p.roomMade.L = &p.mu
	p.flusher.pool, p.tier.pool, p.compressor.pool = p, p, p
	p.canEvict = func(slot int32) bool { return p.table.At(slot).Fixes == 0 }
	p.replace, err = replace.New(replace.Config{
		Frames: frames, PageSize: config.PageSize,
		Policy: config.Policy, Allocator: config.Allocator, Prefetch: !config.NoPrefetch, Trial: config.Trial,
	})
	if err != nil {
		return nil, err
	}
	if err := p.mapFrames(frames); err != nil {
		p.Close()
		return nil, err
	}
	p.arena, p.table = pagetable.NewArena(config.PageSize, p.memory), pagetable.NewTable(frames, p.memory)
	if err := p.openDisk(); err != nil {
		p.Close()
		return nil, err
	}
	p.shareDisk()
	p.initReadAhead()
	p.tier.open()
	p.flusher.start()
	p.compressor.start()
	return p, nil
}

// mapFrames makes room for the frames. Shared memory cannot move, so the first call
// takes address space for all of the machine's memory, if it may.
func (p *Pool) mapFrames(frames int) (err error) {
	if p.config.Simulated {
		return nil
	}
	spare := spareBytes / p.config.PageSize
	if p.memory == nil {
		var machine syscall.Sysinfo_t
		_ = syscall.Sysinfo(&machine) // cannot fail
		most := int(min(machine.Totalram*uint64(machine.Unit)>>p.pageShift, maxFrames))
		if p.memory, err = pagetable.NewMemory(p.config.PageSize, max(frames, most)+spare); err != nil {
			p.memory, err = pagetable.NewMemory(p.config.PageSize, frames+spare)
		}
	}
	if err != nil {
		return err
	}
	return p.memory.Cover(frames + spare)
}

// Close frees the pool without writing anything: sync its files first. No call
// may be running or follow.
func (p *Pool) Close() {
	close(p.stop)
	p.background.Wait()
	p.closeDisk()
	p.replace.Close()
	if p.memory != nil {
		p.memory.Close()
	}
}

// Resize changes the pool's size. Shrinking evicts pages and gives their memory
// back; dirty ones follow once written. The error wraps ENOSPC if pins would
// exceed their share of the new size.
func (p *Pool) Resize(size int64) error {
	frames, err := p.config.framesFor(size)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if pinned := max(p.pinsClaimed, p.counters.PinnedPages); frames < p.frames && pinned > pinLimit(frames) {
		return fmt.Errorf("%d pinned pages need a cache of twice that: %w", pinned, syscall.ENOSPC)
	}
	if err := p.mapFrames(frames); err != nil {
		return err
	}
	p.frames = frames
	p.tier.resizeLocked()
	p.trimPrefaultLocked()
	p.roomMade.Broadcast()
	for step := 1; p.arena.Release(p.memoryLimitLocked()) || p.freeFramesLocked() < 0 && p.reclaimLocked(nil); step++ {
		if step%256 == 0 { // let requests through
			p.mu.Unlock()
			p.mu.Lock()
		}
	}
	return nil
}

// Stats describes the pool.
func (p *Pool) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	mode := "back"
	if p.config.WriteThrough {
		mode = "through"
	}
	return report.Mount{
		Counters:   p.counters,
		CacheSize:  p.offsetOf(int64(p.frames) + p.config.diskIndexFrames()),
		PageSize:   p.config.PageSize,
		Frames:     p.frames,
		FreeFrames: max(0, p.freeFramesLocked()),
		Files:      len(p.files) - len(p.vacant),
		Policy:     p.config.Policy,
		Allocator:  p.config.Allocator,
		WriteMode:  mode,
		Tier:       p.tier.describeLocked(),
		DiskCache:  p.describeDiskLocked(),

		ScarceReads: p.replace.ScarceReads(),
	}
}

// Hottest calls visit for the pages worth keeping, roughly hottest first, with
// the id that their file was added under. visit must not call the pool.
func (p *Pool) Hottest(visit func(file uint64, page int64)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replace.Hottest(func(slot int32) bool {
		if e := p.table.At(slot); !p.replace.Passing(slot) {
			visit(p.files[e.File].id, e.Page)
		}
		return true
	})
}

func (p *Pool) offsetOf(page int64) int64 { return page << p.pageShift }

// pagesOf returns the pages [first, end) that the bytes [start, stop) touch.
func (p *Pool) pagesOf(start, stop int64) (first, end int64) {
	if stop <= start {
		return 0, 0
	}
	return start >> p.pageShift, (stop-1)>>p.pageShift + 1
}

// unlocked runs a slow call, such as one to the store, without the mutex,
// which the caller holds.
func (p *Pool) unlocked(call func() error) error {
	p.mu.Unlock()
	defer p.mu.Lock()
	return call()
}
