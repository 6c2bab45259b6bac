package cache

import (
	"errors"
	"fmt"

	"github.com/dbcachefs/dbcachefs/cache/internal/disk"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// This file keeps the disk cache in step with the stores. The disk mirrors a
// store and not the frames: its copy of a dirty page is old, and harmless, since
// that page stays in memory until its write-back has replaced the copy.

// DiskConfig describes a second cache, on a disk that is faster than the stores.
// A simulated pool needs only its Size.
type DiskConfig = disk.Config

// A Version tells one content of one store from all others.
type Version = disk.Version

// diskIndexFrames is the part of Config.Size that the disk's index takes.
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
func (p *Pool) openDisk() (err error) {
	switch c := &p.config; {
	case c.Disk.Size == 0:
	case c.Simulated:
		p.disk, err = disk.NewSimulated(c.Disk, c.PageSize)
	default:
		if p.disk, err = disk.Open(c.Disk, c.PageSize, c.Log); errors.Is(err, disk.ErrUnavailable) {
			c.Log.Warn("serving without the disk cache; mend the cause, then mount again", "reason", err)
			return nil
		}
	}
	return err
}

func (p *Pool) closeDisk() {
	if p.usesDisk() {
		p.disk.Close()
	}
}

// usesDisk is the same for the life of the pool. While it holds, all reads of the
// stores go through the pool, which fills the disk with them and compares the speeds.
func (p *Pool) usesDisk() bool { return p.disk != nil }

func (p *Pool) describeDiskLocked() report.DiskCache {
	switch {
	case p.usesDisk():
		return p.disk.Stats()
	case p.config.Disk.Size != 0:
		return report.DiskCache{State: report.DiskUnavailable, Size: p.config.Disk.Size, Errors: 1}
	}
	return report.DiskCache{State: report.DiskOff}
}

// PruneDisk frees the disk's room of suspended files that are no longer current.
func (p *Pool) PruneDisk(current func(path string, version Version) bool) {
	if p.usesDisk() {
		p.disk.Prune(current)
	}
}

func (p *Pool) newDiskFile() *disk.File {
	if !p.usesDisk() {
		return nil
	}
	return p.disk.NewFile()
}

// Resume takes over what the disk cache holds of the store at this version.
// It must come before the file's first read or write.
func (f *File) Resume(version Version) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	if f.disk != nil {
		f.disk = f.pool.disk.Claim(version)
	}
}

// Suspend leaves the file's pages on the disk cache for a later Resume, in this
// pool or the next. The store must be at this version. Only Remove may follow.
func (f *File) Suspend(version Version, path string) {
	f.pool.mu.Lock()
	defer f.pool.mu.Unlock()
	f.closeGateLocked()
	defer f.openGateLocked()
	if f.disk != nil {
		f.disk.Publish(nil)
		f.disk.Keep(version, path)
		f.disk = nil
	}
}

func (f *File) removeFromDiskLocked() {
	if f.disk != nil {
		f.disk.Publish(nil)
		f.disk.Remove()
		f.disk = nil
	}
}

// invalidateOnDiskLocked makes the disk forget every page that touches the span. It
// needs Pool.mu, and must follow each change to the store that is no write-back.
func (f *File) invalidateOnDiskLocked(span hint.Span) {
	if f.disk != nil {
		f.disk.Invalidate(f.pool.pagesOf(span.Start, span.End))
	}
}

// rewriteOnDiskLocked follows the write-back of a run, whose pages must not have changed since.
func (f *File) rewriteOnDiskLocked(run []int32, written bool) {
	if f.disk == nil || len(run) == 0 {
		return
	}
	p := f.pool
	if !written { // the store may have any part of it
		first := p.table.At(run[0]).Page
		f.disk.Invalidate(first, first+int64(len(run)))
		return
	}
	r := borrowRequest(0)
	defer requests.Put(r)
	r.load.listForDiskLocked(f, run)
	f.disk.Rewrite(r.load.disk.Pages)
}

// priorityOfLocked is what the hints ask for a page, resident or not.
func (f *File) priorityOfLocked(page int64) uint8 {
	h := hint.Page{Priority: f.hints.Priority}
	if len(f.ranges) > 0 {
		f.ranges.applyTo(&h, hint.Span{Start: f.pool.offsetOf(page), End: f.pool.offsetOf(page + 1)})
	}
	return h.Priority
}

func (f *File) reprioritizeOnDiskLocked(span hint.Span) {
	if f.disk != nil {
		first, end := f.pool.pagesOf(span.Start, span.End)
		f.disk.Reprioritize(first, end, f.priorityOfLocked)
	}
}

// reprioritizeRangesOnDiskLocked makes one pass, however many ranges have changed.
func (f *File) reprioritizeRangesOnDiskLocked(changes []hint.Range) {
	changed := hint.Span{Start: hint.Whole.End}
	for _, c := range changes {
		if c.Kind == hint.SetPriority || c.Kind == hint.Clear {
			changed = hint.Span{Start: min(changed.Start, c.Start), End: max(changed.End, c.End)}
		}
	}
	f.reprioritizeOnDiskLocked(changed)
}
