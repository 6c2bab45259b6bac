// Package disk keeps copies of a slow volume's pages on a fast local disk.
//
// # Rules
//
//  1. The disk holds only what the volume has. Its user reports each change to
//     the volume before anyone may read the changed page from here.
//  2. The index is in memory, with a checksum of each page. Bytes that do not
//     match it are a miss, so nothing that happens to the disk can change a result.
//  3. Only Read waits for the disk, and for two seconds at most. New pages are copied
//     to a batch that one goroutine writes, and are refused while every batch is taken.
//  4. The index is on the disk only while no cache has it open. So a power cut
//     leaves an empty cache. A daemon's successor reads the index in its memory.
//  5. Cache.mu guards everything. It is never held across I/O, and no other
//     lock is taken under it.
//
// The disk is written one segment after another, around the pages that stay.
// A pure log was rejected: it must copy those pages forward or lose them, and
// copying would write more than the cache saves when the data is far larger.
package disk

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	// minSlots gives each of the fewest segments one page.
	minSlots = minSegments
	// maxSlots keeps slot numbers within 31 bits: 8 TiB of the smallest pages.
	maxSlots = 1<<31 - 1
)

// Config describes a cache.
type Config struct {
	// Dir holds the cache's two files. It is created if its parent exists.
	Dir string
	// Size is what both files together may take, in bytes.
	Size int64
	// Owner names what is cached. An index saved under another name is ignored.
	Owner string
	// Sampled is for a simulation that sees a sample of the pages. Their neighbours
	// would never be asked for, so none are fetched.
	Sampled bool
	// Wrap, if set, goes between the cache and its disk. It is for tests.
	Wrap func(Device) Device
	// IgnoreSpeed uses the disk even if the volume is faster. It is for tests.
	IgnoreSpeed bool
}

// slots counts slot 0, which means none, and whose place holds the file's header.
func (c Config) slots(pageSize int) int64 { return c.Size / int64(pageSize+savedSlotBytes) }

// Check refuses a size that no cache can have.
func (c Config) Check(pageSize int) error {
	if slots := c.slots(pageSize); slots <= minSlots || slots > maxSlots {
		return fmt.Errorf("a disk cache of %s holds %d pages of %s: it must hold %d to %d",
			size.Format(c.Size), max(0, slots-1), size.Format(int64(pageSize)), minSlots, maxSlots-1)
	}
	return nil
}

// IndexBytes is the memory that the index takes when the disk is full.
func (c Config) IndexBytes(pageSize int) int64 { return indexBytes(c.slots(pageSize)) }

// patience is how long Open and Close wait for the disk: some seconds, and the
// time that the index takes on one that is slower than any worth using.
func (c Config) patience(pageSize int) time.Duration {
	const least, slowestBytesPerSecond = 10 * time.Second, 16 << 20
	return least + time.Duration(c.slots(pageSize)*savedSlotBytes/slowestBytesPerSecond)*time.Second
}

// Cache is the disk cache of one pool. It is safe for concurrent use.
type Cache struct {
	config     Config
	dir        *directory // nil if simulated
	device     Device     // likewise
	readers    readers
	forClients clientsView
	yield      func() // runs in each pause of a long job

	mu sync.Mutex
	catalog
	admission admission
	fetching  fetching
	writer    writer
	health    health
	counts    report.DiskCache
}

// ErrUnavailable marks a failure of the disk, as opposed to a wrong Config.
var ErrUnavailable = errors.New("the disk cache is unavailable")

// Open returns the cache in config.Dir, with what its last user saved.
// It does not wait for a disk that has stalled.
func Open(config Config, pageSize int, log *slog.Logger) (*Cache, error) {
	if err := config.Check(pageSize); err != nil {
		return nil, err
	}
	var (
		c        *Cache
		err      error
		finished = make(chan struct{})
	)
	go func() {
		defer close(finished)
		defer crash.Guard()
		c, err = openAndLoad(config, pageSize, log)
	}()
	select {
	case <-finished:
		return c, err
	case <-time.After(config.patience(pageSize)):
		go func() {
			defer crash.Guard()
			if <-finished; err == nil {
				c.Close()
			}
		}()
		return nil, fmt.Errorf("%w: %s does not answer", ErrUnavailable, config.Dir)
	}
}

func openAndLoad(config Config, pageSize int, log *slog.Logger) (*Cache, error) {
	dir, err := openDirectory(config, pageSize)
	if err != nil {
		return nil, err
	}
	c, err := NewSimulated(config, pageSize)
	if err == nil {
		c.health.log, c.dir, c.device = log, dir, dir.pages
		ownersIn(c.memory)[0] = c.shapeAsOwner()
		if err = c.saved().take(log); err != nil {
			c.unmapIndex()
		}
	}
	if err != nil {
		dir.close()
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	if config.Wrap != nil {
		c.device = config.Wrap(c.device)
	}
	c.readers = readers{device: c.device, pageSize: pageSize, patient: config.IgnoreSpeed, parts: make(chan part)}
	c.startWriter()
	return c, nil
}

// NewSimulated returns a deterministic cache without a disk, whose pages have no bytes.
func NewSimulated(config Config, pageSize int) (*Cache, error) {
	if err := config.Check(pageSize); err != nil {
		return nil, err
	}
	slots := int(config.slots(pageSize))
	index, err := mapIndex(slots)
	if err != nil {
		return nil, err
	}
	c := &Cache{
		config: config, catalog: catalog{index, newSpace(slots, pageSize), newFileTable(), pageSize},
		yield:    runtime.Gosched,
		fetching: fetching{allowance: firstAllowance},
		health:   health{dir: config.Dir, pageSize: pageSize, ignoreSpeed: config.IgnoreSpeed},
	}
	c.admission.catalog = &c.catalog
	return c, nil
}

func (c *Cache) saved() savedIndex { return savedIndex{&c.catalog, c.dir, c.config, c.newFile} }

func (c *Cache) simulated() bool { return c.device == nil }

// Close saves the index for the files that were kept. No call may be running or follow.
func (c *Cache) Close() {
	if c.simulated() {
		c.unmapIndex()
		return
	}
	close(c.readers.parts)
	c.forClients.close()
	c.finishWriting(func() {
		if err := c.saved().save(); err != nil {
			c.health.warnFailing.Do(func() {
				c.health.log.Warn("the disk cache cannot be saved, and will start empty", "dir", c.config.Dir, "error", err)
			})
		}
		c.dir.close()
		c.unmapIndex()
	})
}

// Stats describes the cache.
func (c *Cache) Stats() report.DiskCache {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.counts
	stats.State = c.health.state()
	stats.Size, stats.IndexBytes = c.config.Size, c.config.IndexBytes(c.pageSize)
	stats.Capacity, stats.Pages = int64(c.space.capacity), int64(c.space.capacity-c.space.free)
	return stats
}
