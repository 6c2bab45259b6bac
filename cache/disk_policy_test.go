//go:build !race

// These scenes run in one goroutine, where the race detector has nothing to find.

package cache_test

import (
	"math/rand/v2"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

const (
	scenePage = 4 << 10
	// sceneDisk is about the pages of the disk, which is 32 times the memory.
	sceneDisk = 4096
)

// diskScene is a simulated pool with a disk, whose counts are the same in every run.
type diskScene struct {
	t    *testing.T
	pool *cache.Pool
	rng  *rand.Rand
	ids  uint64
}

func newDiskScene(t *testing.T) *diskScene {
	t.Parallel()
	return &diskScene{t: t, rng: rand.New(rand.NewPCG(1, 2)), pool: openQuietPool(t, cache.Config{
		Size: sceneDisk / 32 * scenePage, Simulated: true, Disk: cache.DiskConfig{Size: sceneDisk * scenePage},
	})}
}

func (s *diskScene) file(pages int64, priority uint8) *cache.File {
	s.ids++
	f := s.pool.Add(s.ids, sim.Store{}, pages*scenePage)
	rig.Check(s.t, f.SetHints(hint.File{Priority: priority}))
	return f
}

// diskCounts is what some requests cost. Written and spared are pages of the disk.
type diskCounts struct{ volumeReads, volumePages, written, spared int64 }

func (s *diskScene) count(requests func()) diskCounts {
	before := s.pool.Stats()
	requests()
	after := s.pool.Stats()
	return diskCounts{
		after.BackingReads - before.BackingReads, (after.BackingReadBytes - before.BackingReadBytes) / scenePage,
		(after.DiskCache.WrittenBytes - before.DiskCache.WrittenBytes) / scenePage, after.DiskCache.Hits - before.DiskCache.Hits,
	}
}

func (s *diskScene) pick(n int, f *cache.File, page func() int64) diskCounts {
	return s.count(func() {
		for range n {
			rig.Check(s.t, f.Replay(page()*scenePage, scenePage, false, 1))
		}
	})
}

func (s *diskScene) lookups(n int, f *cache.File) diskCounts {
	return s.pick(n, f, func() int64 { return s.rng.Int64N(f.Size() / scenePage) })
}

func (s *diskScene) scan(f *cache.File) diskCounts {
	page := int64(-1)
	return s.pick(int(f.Size()/scenePage), f, func() int64 { page++; return page })
}

func (s *diskScene) atMost(what string, got, limit int64) {
	s.t.Helper()
	if s.t.Logf("%s: %d", what, got); got > limit {
		s.t.Errorf("%s: %d, want at most %d", what, got, limit)
	}
}

func TestDiskWithRoomFillsWithOneReadForEachNeighbourhood(t *testing.T) {
	s := newDiskScene(t)
	const pages = sceneDisk * 7 / 8
	counts := s.lookups(pages, s.file(pages, hint.Normal))
	s.atMost("volume reads", counts.volumeReads, pages*scenePage/(256<<10))
	s.atMost("pages written", counts.written, pages)
}

func TestDiskWritesNoMoreThanItSparesWhenTheDataIsFarLarger(t *testing.T) {
	for name, pattern := range map[string]func(s *diskScene, f *cache.File) diskCounts{
		"uniform": func(s *diskScene, f *cache.File) diskCounts { return s.lookups(30*sceneDisk, f) },
		"skewed": func(s *diskScene, f *cache.File) diskCounts {
			zipf := rand.NewZipf(s.rng, 1.01, 100, 16*sceneDisk-1)
			return s.pick(10*sceneDisk, f, func() int64 { return int64(zipf.Uint64()) * 7919 % (16 * sceneDisk) })
		},
		"looping": func(s *diskScene, f *cache.File) diskCounts {
			return s.count(func() { s.scan(f); s.scan(f); s.scan(f); s.scan(f) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newDiskScene(t)
			counts := pattern(s, s.file(16*sceneDisk, hint.Normal))
			s.atMost("pages written, the first filling included", counts.written, counts.spared)
		})
	}
}

// Each page is read twice, too far apart for memory, and never again.
func TestDiskStopsWritingPagesThatNeverPay(t *testing.T) {
	s := newDiskScene(t)
	const pages, distance = 16 * sceneDisk, sceneDisk / 16
	f, step := s.file(pages, hint.Normal), int64(0)
	twice := func() int64 { step++; return (step/2 + step%2*distance) * 7919 % pages }
	s.pick(12*sceneDisk, f, twice)
	s.atMost("pages written", s.pick(8*sceneDisk, f, twice).written, 4*sceneDisk/32)
}

func TestScanDisplacesNothingFromTheDisk(t *testing.T) {
	s := newDiskScene(t)
	hot := s.file(sceneDisk*3/4, hint.Normal)
	s.lookups(sceneDisk, hot)
	s.atMost("pages that the scan wrote", s.scan(s.file(8*sceneDisk, hint.Normal)).written, sceneDisk/4)
	s.atMost("volume reads after the scan", s.lookups(4*sceneDisk, hot).volumeReads, 0)
}

func TestLookupsTakeTheDiskFromAScan(t *testing.T) {
	s := newDiskScene(t)
	s.scan(s.file(2*sceneDisk, hint.Normal))
	const pages = sceneDisk / 2
	s.atMost("volume reads", s.lookups(16*pages, s.file(pages, hint.Normal)).volumeReads, pages)
}

func TestLoopLargerThanTheDiskKeepsItsPart(t *testing.T) {
	for name, pages := range map[string]int64{"a little": sceneDisk * 5 / 4, "three times": 3 * sceneDisk} {
		t.Run(name, func(t *testing.T) {
			s := newDiskScene(t)
			f := s.file(pages, hint.Normal)
			for range 8 {
				s.scan(f)
			}
			s.atMost("pages of one pass from the volume", s.scan(f).volumePages, pages-sceneDisk*9/10)
		})
	}
}

func TestDiskFollowsAChangeOfWorkload(t *testing.T) {
	for name, pass := range map[string]func(s *diskScene, f *cache.File) diskCounts{
		"to lookups": func(s *diskScene, f *cache.File) diskCounts { return s.lookups(sceneDisk/2, f) },
		"to a loop":  (*diskScene).scan,
	} {
		t.Run(name, func(t *testing.T) {
			s := newDiskScene(t)
			s.lookups(16*sceneDisk, s.file(2*sceneDisk, hint.Normal))
			f := s.file(sceneDisk/2, hint.Normal)
			for range 12 {
				pass(s, f)
			}
			s.atMost("pages of one pass from the volume", pass(s, f).volumePages, sceneDisk/2/10)
		})
	}
}

func TestPrioritiesHoldOnTheDisk(t *testing.T) {
	s := newDiskScene(t)
	favoured, busy := s.file(sceneDisk/2, hint.High), s.file(2*sceneDisk, hint.Normal)
	s.lookups(4*sceneDisk, busy)
	s.scan(favoured)
	s.lookups(16*sceneDisk, busy)
	s.atMost("volume reads of the file of high priority", s.lookups(sceneDisk, favoured).volumeReads, 0)

	rig.Check(t, favoured.SetHints(hint.File{Priority: hint.Low}))
	s.lookups(16*sceneDisk, busy)
	s.atMost("disk hits once its priority is low", s.lookups(sceneDisk/4, favoured).spared, sceneDisk/4/16)
}

func TestHintsKeepPagesOffTheDisk(t *testing.T) {
	for name, say := range map[string]func(f *cache.File) error{
		"noreuse":   func(f *cache.File) error { f.Advise(hint.NoReuse, hint.Whole); return nil },
		"cache=off": func(f *cache.File) error { return f.SetHints(hint.File{Priority: hint.Normal, Mode: hint.Off}) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newDiskScene(t)
			f := s.file(sceneDisk/2, hint.Normal)
			s.lookups(sceneDisk, f)
			f.Advise(hint.DontNeed, hint.Whole)
			s.atMost("pages after dontneed", s.pool.Stats().DiskCache.Pages, 0)
			rig.Check(t, say(f))
			s.atMost("pages written", s.lookups(sceneDisk, f).written+s.scan(f).written, 0)
		})
	}
}
