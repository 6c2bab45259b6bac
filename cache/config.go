package cache

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"math/bits"

	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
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
	// Trial is for the project's own measurements.
	Trial replace.Trial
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

func (c Config) resolved() (Config, error) {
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
		return c, fmt.Errorf("page size %d is not a power of two from %d to %d", c.PageSize, smallest, maxPageSize)
	}
	if c.Compress != "auto" && c.Compress != "on" && c.Compress != "off" {
		return c, fmt.Errorf("unknown compression mode %q: use auto, on or off", c.Compress)
	}
	_, err := c.framesFor(c.Size)
	return c, err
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
