package cache

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/bits"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	// blockSize is the unit of dirtiness and the alignment of all I/O. It is a
	// multiple of both sector sizes.
	blockSize = 4 << 10
	// maxPageSize has one block for each bit of a page's dirty mask.
	maxPageSize = 16 * blockSize
	// minFrames leaves a frame for each share named in rule 7.
	minFrames = 4
	// maxFrames keeps slot numbers within 31 bits with the tier at its fullest.
	maxFrames = math.MaxInt32 / 8
)

// Config describes a pool. Only Size must be set.
type Config struct {
	// Size is the memory, in bytes, for frames, prefetched and compressed pages.
	Size int64
	// PageSize is a power of two from 4 KiB, the default, to 64 KiB.
	PageSize int
	// Policy and Allocator are the names that the mount's flags take, and
	// Compress is "auto", "on" or "off". Empty means "auto".
	Policy, Allocator, Compress string
	// NoPrefetch turns read-ahead off.
	NoPrefetch bool
	// WriteThrough hands each write to the store before it returns.
	WriteThrough bool
	// Disk is a second cache, unless its Size is 0. Its index is a part of Size.
	Disk DiskConfig
	// Simulated makes a deterministic pool without data, for [File.Replay]. It
	// may be as small as one frame of 512 bytes, and serves one goroutine.
	Simulated bool
	// Takeover adopts the frames of an earlier pool.
	Takeover Takeover
	// Trial varies a simulated pool.
	Trial Trial
	// Log receives failures that no caller sees. Nil means slog's default.
	Log *slog.Logger
}

// Store is the storage behind one file. Its methods are called concurrently.
type Store interface {
	// ReadAt and WriteAt transfer at a multiple of 4096, to and from buffers
	// aligned likewise. Only a write that ends the file has an unaligned length.
	// After a short count without an error, the pool asks for the rest.
	ReadAt(bufs [][]byte, off int64) (int, error)
	WriteAt(bufs [][]byte, off int64) (int, error)
	// Reserve makes sure that a later write of the range finds space, without
	// changing the size. If it returns [errors.ErrUnsupported], the pool writes
	// the range at once.
	Reserve(off, n int64) error
	Truncate(size int64) error
	// Allocate is fallocate(2).
	Allocate(mode uint32, off, n int64) error
	// Sync is fsync(2), or fdatasync(2) if dataOnly is set.
	Sync(dataOnly bool) error
}

func (c Config) resolved() (_ Config, frames int, err error) {
	c.PageSize = cmp.Or(c.PageSize, blockSize)
	c.Policy = cmp.Or(c.Policy, "auto")
	c.Allocator = cmp.Or(c.Allocator, "auto")
	c.Compress = cmp.Or(c.Compress, "auto")
	c.Log = cmp.Or(c.Log, slog.Default())
	smallest := blockSize
	if c.Simulated {
		smallest, c.Compress = 512, "off"
	}
	if c.PageSize < smallest || c.PageSize > maxPageSize || bits.OnesCount(uint(c.PageSize)) != 1 {
		return c, 0, fmt.Errorf("page size %d is not a power of two from %d to %d", c.PageSize, smallest, maxPageSize)
	}
	if c.Compress != "auto" && c.Compress != "on" && c.Compress != "off" {
		return c, 0, fmt.Errorf("unknown compression mode %q: use auto, on or off", c.Compress)
	}
	frames, err = c.framesFor(c.Size)
	return c, frames, err
}

func (c Config) framesFor(size int64) (int, error) {
	if err := c.checkDisk(size); err != nil {
		return 0, err
	}
	frames, fewest := size/int64(c.PageSize)-c.diskIndexFrames(), int64(minFrames)
	if c.Simulated {
		fewest = 1
	}
	if frames < fewest || frames > maxFrames {
		return 0, fmt.Errorf("a cache of %d bytes holds %d pages of %d bytes: it must hold %d to %d",
			size, frames, c.PageSize, fewest, maxFrames)
	}
	return int(frames), nil
}

// diskIndexFrames is the part of Config.Size that the disk cache's index takes.
func (c Config) diskIndexFrames() int64 {
	if c.Disk.Size == 0 {
		return 0
	}
	return c.Disk.IndexBytes(c.PageSize) / int64(c.PageSize)
}

// checkDisk leaves at least half of a cache of this size to its pages.
func (c Config) checkDisk(cacheSize int64) error {
	if c.Disk.Size == 0 {
		return nil
	}
	if err := c.Disk.Check(c.PageSize); err != nil {
		return err
	}
	if index := c.diskIndexFrames() * int64(c.PageSize); 2*index > cacheSize {
		return fmt.Errorf("the index of a disk cache of %s takes %s, which is more than half of a cache of %s; "+
			"enlarge the cache or its pages, or shrink the disk cache", size.Format(c.Disk.Size), size.Format(index), size.Format(cacheSize))
	}
	return nil
}

// openDisk fails only if the configuration is wrong. A disk that does not work
// leaves the pool without one.
func (c Config) openDisk() (*disk.Cache, error) {
	if c.Disk.Size == 0 {
		return nil, nil
	}
	d, err := disk.Open(c.Disk, c.PageSize, c.Log)
	if errors.Is(err, disk.ErrUnavailable) {
		c.Log.Warn("serving without the disk cache; mend the cause, then mount again", "reason", err)
		return nil, nil
	}
	return d, err
}
