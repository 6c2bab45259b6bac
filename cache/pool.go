package cache

import (
	"errors"
	"fmt"
	"math/bits"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/cache/internal/pagetable"
	"github.com/dbcachefs/dbcachefs/cache/internal/recovery"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/cache/internal/tier"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Pool caches the pages of many files. It is safe for concurrent use.
type Pool struct {
	config Config
	disk   *disk.Cache // nil if there is none

	buffers
	loader     loader
	writer     writer
	writeback  writeback
	compressor compressor
	absorber   absorber
	heir       *heir // nil unless a takeover is under way
}

// New returns a pool that is empty, unless it takes over from another. Close it to
// free its memory.
func New(config Config) (*Pool, error) {
	config, frames, err := config.resolved()
	if err != nil {
		return nil, err
	}
	if config.Simulated {
		return newSimulated(config, frames)
	}
	// Shared memory cannot move, so it takes address space for all of the machine's memory, if it may.
	var machine syscall.Sysinfo_t
	_ = syscall.Sysinfo(&machine) // cannot fail
	most, spare := int(min(machine.Totalram*uint64(machine.Unit)/uint64(config.PageSize), maxFrames)), spareBytes/config.PageSize
	memory, records, err := pagetable.NewMemory(config.PageSize, max(frames, most)+spare, config.Takeover.Descriptors)
	if errors.Is(err, syscall.ENOMEM) {
		memory, records, err = pagetable.NewMemory(config.PageSize, frames+spare, config.Takeover.Descriptors)
	}
	if err != nil {
		return nil, err
	}
	var p *Pool
	if err = memory.Cover(frames + spare); err == nil {
		p, err = assemble(config, frames, memory, records)
	}
	if err == nil {
		if p.disk, err = config.openDisk(); err != nil {
			p.replace.Close()
		}
	}
	if err != nil {
		pagetable.Detach(memory)
		return nil, err
	}
	if p.disk != nil {
		p.disk.Inherit(config.Takeover.DiskIndex)
		memory.DiskIndex = p.disk.Share(memory.Control)
	}
	started := time.Now()
	p.loader.clock = func() time.Duration { return time.Since(started) }
	p.treeMemory, p.tier.codec.Published = btree.NewMemory(config.Size), &memory.Control.Dictionaries
	if len(config.Takeover.Descriptors) == 0 {
		p.start()
	} else if p.heir, err = newHeir(&p.buffers, config.Takeover.Cold); err != nil {
		p.Detach()
		return nil, err
	}
	return p, nil
}

// assemble ties the parts of an empty pool together.
func assemble(c Config, size int, memory *pagetable.Memory, records *recovery.Records) (p *Pool, err error) {
	p = &Pool{config: c}
	b := &p.buffers
	b.memory = memory
	b.replace, err = replace.New(replace.Config{
		Frames: size, PageSize: c.PageSize, Policy: c.Policy, Allocator: c.Allocator, Prefetch: !c.NoPrefetch,
	})
	if err != nil {
		return nil, err
	}
	b.geometry, b.log = geometry{c.PageSize, uint(bits.TrailingZeros(uint(c.PageSize)))}, c.Log
	b.mu.served.L, b.mu.stop, b.device.Scarce = &b.mu, make(chan struct{}), c.Trial.ScarceReads
	b.table = pagetable.NewTable(size, memory)
	b.canEvict = func(slot int32) bool { return b.table.At(slot).Fixes == 0 }
	b.frames = frames{
		geometry: b.geometry, arena: pagetable.NewArena(c.PageSize, memory), table: &b.table, records: records,
		size: size, goal: size, memoryDue: newSignal(),
	}
	b.dirty = dirtyFiles{table: &b.table, frames: &b.frames, files: map[*inode]struct{}{}, due: newSignal()}
	b.tier = compressedTier{table: &b.table, frames: &b.frames, totals: &b.totals, mode: c.Compress}
	if c.Compress != "off" {
		b.tier.store, b.tier.due = tier.NewStore(c.PageSize, &b.frames.arena, b.table.Place), newSignal()
	}
	if c.Compress == "on" {
		b.tier.share = tier.MaxShare
	}
	p.loader = loader{buffers: b, loadRate: rate.NewLimiter(loadRate, maxRunBytes), lookDue: newSignal()}
	p.writeback = writeback{buffers: b, pace: parallelWrites}
	p.writer = writer{&p.loader, &p.writeback, c.WriteThrough}
	p.compressor.buffers, p.absorber.loader = b, &p.loader
	b.frames.roomMade.L, p.loader.turn.L = &b.mu, &b.mu
	return p, nil
}

// start begins the background work.
func (p *Pool) start() {
	p.mu.repeat(p.dirty.due, p.writeback.run)
	p.mu.repeat(p.frames.memoryDue, compactor{&p.buffers}.run)
	p.mu.repeat(p.tier.due, p.compressor.run)
	p.mu.repeat(p.loader.lookDue, p.loader.lookAtProcessors)
}

func (p *Pool) lock() *mutex {
	p.mu.Lock()
	return &p.mu
}

// Close frees the pool without writing anything: sync its files first. No call
// may be running or follow.
func (p *Pool) Close() {
	if p.stop(); p.memory != nil {
		p.memory.Close()
	}
}

func (p *Pool) stop() {
	close(p.mu.stop)
	p.mu.background.Wait()
	if p.disk != nil {
		p.disk.Close()
	}
	p.replace.Close()
}

// Add starts to cache a store of the given size. The id should be stable for the life
// of the file: it finds the feedback gathered before a Remove, and the pages that a
// takeover has inherited.
func (p *Pool) Add(id uint64, store Store, size int64) *File {
	f := &File{pool: p, inode: inode{id: id, store: store, size: size, stored: size, totals: &p.totals, records: p.frames.records}}
	n := &f.inode
	n.changed.L, n.hints.File, n.sync.epoch, n.source = &p.mu, hint.Default, 1, trees{&p.buffers, n}
	if p.disk != nil {
		n.disk = p.disk.Use(id, p.trustsDisk(id))
	}
	defer p.lock().Unlock()
	n.replace = p.replace.AddFile(id)
	if last := len(p.vacant) - 1; last >= 0 {
		n.index, p.vacant = p.vacant[last], p.vacant[:last]
		p.inodes[n.index] = n
	} else {
		n.index, p.inodes = int32(len(p.inodes)), append(p.inodes, n)
	}
	if p.heir == nil || !p.heir.adopt(n) {
		n.record = n.records.AddFile(recovery.File{ID: id, Size: size})
	}
	return f
}

// Resize changes the pool's size. Shrinking evicts pages and gives their memory
// back; dirty ones follow once written. The error wraps ENOSPC if pins would
// exceed their share of the new size.
func (p *Pool) Resize(size int64) error {
	goal, err := p.config.framesFor(size)
	if err != nil {
		return err
	}
	defer p.lock().Unlock()
	fr := &p.frames
	if pinned := max(p.pins, p.totals.PinnedPages); goal < fr.goal && pinned > pinLimit(goal) {
		return fmt.Errorf("%d pinned pages need a cache of twice that: %w", pinned, syscall.ENOSPC)
	}
	if p.memory != nil {
		if err := p.memory.Cover(goal + spareBytes>>p.pageShift); err != nil {
			return err
		}
	}
	fr.goal = goal
	p.compressor.chooseShare()
	p.setCapacity()
	// The size falls a step at a time, or the next miss would have to evict all the excess.
	for steps := 0; fr.size != fr.goal; p.mu.yield() {
		fr.size = max(fr.goal, fr.size-max(0, fr.free())-stepPages)
		for fr.free() < 0 && p.reclaim(nil) {
			p.mu.step(&steps)
		}
	}
	fr.roomMade.Broadcast()
	p.dirty.wake()
	if p.memory != nil && !(compactor{&p.buffers}).shrink() {
		fr.memoryDue.call()
	}
	return nil
}

// Stats describes the pool.
func (p *Pool) Stats() Stats {
	stats := Stats{
		PageSize: p.pageSize, Policy: p.config.Policy, Allocator: p.config.Allocator, WriteMode: "back",
		DiskCache: report.DiskCache{State: report.DiskOff},
	}
	if p.config.WriteThrough {
		stats.WriteMode = "through"
	}
	if p.disk != nil {
		stats.DiskCache = p.disk.Stats()
	} else if p.config.Disk.Size != 0 {
		stats.DiskCache = report.DiskCache{State: report.DiskUnavailable, Size: p.config.Disk.Size, Errors: 1}
	}
	defer p.lock().Unlock()
	stats.Counters, stats.Files = p.totals, len(p.inodes)-len(p.vacant)
	stats.CacheSize = p.offsetOf(int64(p.frames.goal) + p.config.diskIndexFrames())
	stats.Frames, stats.FreeFrames = p.frames.goal, min(max(0, p.frames.free()), p.frames.goal)
	stats.Tier = report.Tier{
		Mode: p.tier.mode, Frames: p.tier.size(), TargetFrames: p.tier.target(),
		Ratio: p.tier.sizer.Ratio(), Compressions: p.compressor.compressions,
	}
	stats.ScarceReads = p.device.Scarce
	return stats
}

// Hottest calls visit for the pages worth keeping, roughly hottest first, with
// the id that their file was added under. visit must not call the pool.
func (p *Pool) Hottest(visit func(file uint64, page int64)) {
	defer p.lock().Unlock()
	steps := 0
	p.replace.Hottest(func() { p.mu.step(&steps) }, func(slot int32) {
		e := p.table.At(slot)
		visit(p.inodes[e.File].id, e.Page)
	})
}

// CheckPins returns the error, if any, that pinning so many more pages would meet.
func (p *Pool) CheckPins(pages int64) error {
	defer p.lock().Unlock()
	return hinter{buffers: &p.buffers}.checkPins(pages)
}

// RestoreTier gives the compressed tier the share of the frames that an earlier
// pool chose, until this one has seen enough reads to choose. It acts only if
// Config.Compress is "auto".
func (p *Pool) RestoreTier(share float64) {
	defer p.lock().Unlock()
	if p.tier.mode == "auto" && share > 0 {
		p.compressor.hold(min(share, tier.MaxShare), 2*tier.MaxGain)
	}
}

// PruneDisk frees the disk's room of suspended files that are no longer current.
func (p *Pool) PruneDisk(current func(path string, version Version) bool) {
	if p.disk != nil {
		p.disk.Prune(current)
	}
}

// SharedMemory returns nil for a simulated pool.
func (p *Pool) SharedMemory() *SharedMemory { return p.memory }

// OpenDisk returns a descriptor through which a client can read the disk cache.
func (p *Pool) OpenDisk() (int, error) {
	if p.disk == nil {
		return -1, errors.ErrUnsupported
	}
	return p.disk.OpenPages()
}

// ProbeDisk checks that the disk cache still answers. It does not wait, and must be
// called again for as long as it returns true.
func (p *Pool) ProbeDisk() (undecided bool) { return p.disk != nil && p.disk.Probe() }

// ClientCall is a call that a client has served itself. Nothing in it is trusted but
// File, and that the range neither overflows nor exceeds 1 MiB unless it is a write.
type ClientCall struct {
	File           *File
	Offset, Length int64
	Stream         uint32
	Kind           uint16        // CallHit, CallMiss and so on
	Took           time.Duration // at the store
	// Pages are the whole pages that a miss has read, or nil if they are of no use.
	// They are taken only if Stamp shows that they are still current.
	Pages []byte
	Stamp uint64
}

// Absorb counts the calls, shows them to replacement and keeps the pages that they
// bring. It never waits. unlisted is the pages of further hits, in unknown files.
func (p *Pool) Absorb(calls []ClientCall, unlisted int64) {
	r := borrowRequest(0)
	defer requests.Put(r)
	defer p.lock().Unlock()
	p.totals.Hits += unlisted
	p.totals.ClientHits += unlisted
	p.absorber.refill()
	preloaded := 0
	for i := range calls {
		if i == preloaded {
			preloaded += p.absorber.preloadCalls(calls[i:])
		}
		if c := &calls[i]; !c.File.removed() {
			r.Stream = c.Stream
			p.absorber.absorb(&c.File.inode, r, c)
		}
	}
}
