// Package sim replays requests through the pool that a mount uses, over a store
// without data. The same input always gives the same counts.
package sim

import (
	"fmt"
	"iter"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// Config describes the simulated pool. An empty name means auto.
type Config struct {
	Frames, PageSize  int
	Policy, Allocator string
	Prefetch          bool
	// DiskSize is the bytes of a disk cache, or 0. Its index takes some of the frames.
	DiskSize int64
	// Sampled says that the requests are for a sample of the pages.
	Sampled bool
	// ScarceReads acts as on a slow device.
	ScarceReads bool
}

// Check reports what Run would refuse, before a long trace is read.
func (c Config) Check() error {
	s, err := New(c, nil)
	if err == nil {
		s.Close()
	}
	return err
}

// Counts are the outcome of a replay. The JSON keys are promised to users.
type Counts struct {
	PageReads        int64 `json:"page_reads"`
	ReadMisses       int64 `json:"read_misses"`
	BackingPagesRead int64 `json:"backing_pages_read"` // prefetched ones included
	BackingReads     int64 `json:"backing_reads"`
	PrefetchedPages  int64 `json:"prefetched_pages"`
	PrefetchHits     int64 `json:"prefetch_hits"`
	DiskHits         int64 `json:"disk_cache_hits,omitempty"` // counted for all files together only
}

// Result holds the counts of all files together, and of each by its number.
type Result struct {
	Counts
	Files []Counts
}

// Sim is a simulated pool with its files. It serves one goroutine.
type Sim struct {
	pool  *cache.Pool
	files []*cache.File
}

// New returns an empty pool over files of the given sizes, in bytes.
func New(c Config, sizes []int64) (*Sim, error) {
	pool, err := cache.New(cache.Config{
		Size: int64(c.Frames) * int64(c.PageSize), PageSize: c.PageSize, Simulated: true,
		Policy: c.Policy, Allocator: c.Allocator, NoPrefetch: !c.Prefetch, Trial: cache.Trial{ScarceReads: c.ScarceReads},
		Disk: cache.DiskConfig{Size: c.DiskSize, Sampled: c.Sampled},
	})
	if err != nil {
		return nil, err
	}
	s := &Sim{pool: pool}
	for id, size := range sizes {
		s.files = append(s.files, pool.Add(uint64(id), Store{}, size))
	}
	return s, nil
}

// Do replays one request.
func (s *Sim) Do(r trace.Request) error {
	if err := s.files[r.File].Replay(r.Offset, r.Length, r.Write, r.Stream); err != nil {
		return fmt.Errorf("replay %d bytes at %d: %w", r.Length, r.Offset, err)
	}
	return nil
}

// File returns a file by its number, for its counters and to give it hints.
func (s *Sim) File(number int32) *cache.File { return s.files[number] }

// Result returns the counts so far.
func (s *Sim) Result() Result {
	stats := s.pool.Stats()
	counts := func(c report.Counters) Counts {
		counts := countsOf(c)
		if pageSize := int64(stats.PageSize); stats.DiskCache.Size > 0 { // hits spare pages, and neighbours add some
			counts.BackingPagesRead = (c.BackingReadBytes + pageSize - 1) / pageSize
		}
		return counts
	}
	result := Result{Counts: counts(stats.Counters)}
	result.DiskHits = stats.DiskCache.Hits
	for _, f := range s.files {
		result.Files = append(result.Files, counts(f.Counters()))
	}
	return result
}

// Close frees the pool.
func (s *Sim) Close() { s.pool.Close() }

// Run replays the requests on an empty pool. It iterates twice: first for FileSizes.
func Run(c Config, requests iter.Seq[trace.Request]) (Result, error) {
	s, err := New(c, FileSizes(requests))
	if err != nil {
		return Result{}, err
	}
	defer s.Close()
	for r := range requests {
		if err := s.Do(r); err != nil {
			return Result{}, err
		}
	}
	return s.Result(), nil
}

// FileSizes returns the end of each file's furthest request.
func FileSizes(requests iter.Seq[trace.Request]) []int64 {
	var sizes []int64
	for r := range requests {
		for int(r.File) >= len(sizes) {
			sizes = append(sizes, 0)
		}
		sizes[r.File] = max(sizes[r.File], r.Offset+r.Length)
	}
	return sizes
}

func countsOf(c report.Counters) Counts {
	return Counts{
		PageReads: c.Hits + c.Misses, ReadMisses: c.Misses, BackingPagesRead: c.Misses + c.PrefetchedPages,
		BackingReads: c.BackingReads, PrefetchedPages: c.PrefetchedPages, PrefetchHits: c.PrefetchHits,
	}
}
