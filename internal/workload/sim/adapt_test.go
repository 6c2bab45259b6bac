package sim

import (
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
	"github.com/dbcachefs/dbcachefs/policy"
)

const frames = 4096

var defaults = Config{Frames: frames, Prefetch: true}

// fillWithStalePages leaves a full pool behind, from a load that has ended.
func (s *scene) fillWithStalePages(file int32) {
	for range 4 * frames {
		s.read(file, s.random.Int64N(frames), 1)
	}
}

func TestALoopKeepsOnePieceAndReadsTheRestAhead(t *testing.T) {
	for _, step := range []int64{1, 2, 32, 256} {
		s := newScene(t, defaults, 2*frames, frames)
		s.fillWithStalePages(1)
		for pass := 1; pass <= 10; pass++ {
			pages, reads := s.cost(0, func() { s.scan(0, 0, 2*frames, step) })
			if pass >= 4 && (pages > 2*frames*55/100 || pages/reads < 32) {
				t.Errorf("requests of %d pages, pass %d: %d pages in %d reads", step, pass, pages, reads)
			}
		}
		if got := s.File(0).Stats(); got.Pattern != "looping" || got.Policy != "mru" {
			t.Errorf("requests of %d pages: %s under %s", step, got.Pattern, got.Policy)
		}
	}
}

func TestALoopIsEvictedInMRUOrder(t *testing.T) {
	const frames, pages = 200, 500
	s := newScene(t, Config{Frames: frames}, pages)
	for range 4 {
		s.scan(0, 0, pages, 1)
	}
	victims := 0
	for page := range int64(pages) {
		before := s.residentPages()
		s.read(0, page, 1)
		after := s.residentPages()
		for _, gone := range slices.DeleteFunc(before, func(p int64) bool { return slices.Contains(after, p) }) {
			// The first ten pages of a pass are read before it is detected.
			if victims++; min(page, gone) >= 10 && gone != page-1 {
				t.Errorf("page %d displaces page %d", page, gone)
			}
		}
	}
	if victims < pages-frames {
		t.Errorf("only %d pages left", victims)
	}
}

func TestABackwardScanIsReadAheadLikeAForwardOne(t *testing.T) {
	const pages = 40000
	for _, bytes := range []int64{page / 4, page, 2 * page, 32 * page} {
		var reads [2][3]int64
		for backward := range 2 {
			s := newScene(t, defaults, pages)
			for pass := range reads[backward] {
				var read int64
				read, reads[backward][pass] = s.cost(0, func() {
					for off := int64(0); off < pages*page; off += bytes {
						s.check(s.Do(trace.Request{Offset: []int64{off, pages*page - bytes - off}[backward], Length: bytes}))
					}
				})
				if read > pages {
					t.Errorf("requests of %d bytes: pass %d reads %d pages", bytes, pass, read)
				}
			}
			if got := s.File(0).Stats(); got.Pattern != "looping" {
				t.Errorf("requests of %d bytes are %s", bytes, got.Pattern)
			}
		}
		t.Logf("requests of %d bytes: %v reads forward, %v backward", bytes, reads[0], reads[1])
		for pass, forward := range reads[0] {
			if reads[1][pass] > forward*11/10 {
				t.Errorf("requests of %d bytes: pass %d takes too many reads backward", bytes, pass)
			}
		}
	}
}

func TestASparseRunIsNotReadAhead(t *testing.T) {
	s := newScene(t, defaults, 20000)
	for page := int64(0); page < 20000; page += 2 {
		s.read(0, page, 1)
	}
	if got := s.File(0).Stats(); got.Pattern != "sequential" || got.PrefetchedPages > 0 {
		t.Errorf("%s, with %d pages read ahead", got.Pattern, got.PrefetchedPages)
	}
}

func TestALoopGivesItsFramesBackWhenItEnds(t *testing.T) {
	s := newScene(t, defaults, 2*frames, frames)
	for range 5 {
		s.scan(0, 0, 2*frames, 2)
	}
	s.fillWithStalePages(1)
	if s.held(1) < frames*9/10 {
		t.Errorf("the new load holds %d of %d frames", s.held(1), frames)
	}
}

func TestAScanSparesAnIdleHotSet(t *testing.T) {
	const hot = frames * 3 / 4
	warmUps := map[string]func(s *scene){
		"read once":  func(s *scene) { s.scan(0, 0, hot, 1) },
		"read twice": func(s *scene) { s.scan(0, 0, hot, 32); s.scan(0, 0, hot, 32) },
		"random": func(s *scene) {
			for range 3 {
				for _, page := range s.random.Perm(hot) {
					s.read(0, int64(page), 1)
				}
			}
		},
	}
	for name, warmUp := range warmUps {
		for _, policy := range []string{"auto", "lru"} {
			for _, file := range []int32{0, 1} {
				s := newScene(t, Config{Frames: frames, Prefetch: true, Policy: policy}, hot+8*frames, hot+8*frames)
				warmUp(s)
				pages, reads := s.cost(file, func() { s.scan(file, hot, hot+8*frames, 2) })
				lost, _ := s.cost(0, func() {
					for _, page := range s.random.Perm(hot) {
						s.read(0, int64(page), 1) // in no order, so that nothing is read ahead
					}
				})
				if lost > hot/50 || pages/reads < 32 {
					t.Errorf("%s, %s, file %d: %d hot pages lost to %d pages in %d reads", name, policy, file, lost, pages, reads)
				}
			}
		}
	}
}

func TestALogSparesABusyHotSet(t *testing.T) {
	const hot = frames * 3 / 4
	s := newScene(t, defaults, hot, 0)
	pages, _ := s.cost(0, func() {
		for i := range int64(10 * frames) {
			s.read(0, s.random.Int64N(hot), 1)
			s.write(1, 2*i, 2)
		}
	})
	if pages > hot*105/100 {
		t.Errorf("%d reads for %d hot pages", pages, hot)
	}
}

func TestSmallReadsFindTheRestOfTheirPage(t *testing.T) {
	s := newScene(t, Config{Frames: 256}, 2000, 1e6)
	for off := int64(0); off < 2000*page; off += 1024 {
		s.check(s.Do(trace.Request{Offset: off, Length: 1024}))
		s.read(1, s.skewed(1e6), 1)
	}
	if misses := s.File(0).Counters().Misses; misses > 2020 {
		t.Errorf("%d misses on 2000 pages", misses)
	}
}

func TestALogThatIsOverwrittenInPiecesStays(t *testing.T) {
	// Each piece would otherwise have to read its page first.
	const log = 200
	s := newScene(t, Config{Frames: 1000}, log+1, 20000)
	for i := range int64(40 * log) {
		s.check(s.Do(trace.Request{Write: true, Offset: i%log*page + 24, Length: page}))
		s.read(1, s.random.Int64N(20000), 1)
	}
	if s.held(0) < log*9/10 {
		t.Errorf("%d of the log's %d pages are resident", s.held(0), log)
	}
}

func TestThePagesOfARequestLeaveTogether(t *testing.T) {
	s := newScene(t, defaults, 16*frames)
	for range 10 * frames {
		s.read(0, 4*s.skewed(4*frames), 4)
	}
	together := s.Result().Counts
	if together.BackingPagesRead < 4*together.BackingReads*99/100 || together.PrefetchedPages > together.ReadMisses/100 {
		t.Errorf("%+v", together)
	}
}

func TestOnAScarceDeviceRandomReadsOutbidALoop(t *testing.T) {
	var reads [2]int64
	for i, scarce := range []bool{false, true} {
		c := defaults
		c.ScarceReads = scarce
		s := newScene(t, c, frames, 2*frames)
		for step := range int64(20 * frames) {
			s.read(0, step%frames, 1)
			s.read(1, s.random.Int64N(2*frames), 1)
		}
		reads[i] = s.Result().BackingReads
	}
	if reads[1] > reads[0]*3/4 {
		t.Errorf("%d reads on a scarce device, and %d on another", reads[1], reads[0])
	}
}

func TestPriorityOutranksEveryAllocatorAndStarvesNobody(t *testing.T) {
	for _, allocator := range allocators {
		s := newScene(t, Config{Frames: 512, Allocator: allocator, Prefetch: true}, 400, 1000, 1000)
		s.check(s.File(0).SetHints(hint.File{Priority: hint.High}))
		s.check(s.File(2).SetHints(hint.File{Priority: hint.Low}))
		s.scan(0, 0, 400, 1)
		for range 20000 {
			s.read(1, s.random.Int64N(1000), 1)
			s.read(2, 8*s.random.Int64N(4), 8)
		}
		if s.held(0) != 400 || s.held(2) > 8 {
			t.Errorf("%s: high, normal and low hold %d, %d and %d", allocator, s.held(0), s.held(1), s.held(2))
		}
		s.check(s.File(0).SetHints(hint.File{Priority: 0}))
		for range 2000 {
			s.read(1, s.random.Int64N(1000), 1)
		}
		if s.held(0) > 0 {
			t.Errorf("%s: %d pages stay at the lowest priority", allocator, s.held(0))
		}
	}
}

func TestAFileWithItsOwnPolicySharesByItsCurve(t *testing.T) {
	for _, allocator := range []string{"auto", "global"} {
		s := newScene(t, Config{Frames: 1000, Policy: "lru", Allocator: allocator}, 3000, 400)
		s.check(s.File(0).SetHints(hint.File{Priority: hint.Normal, Policy: "mru"}))
		for i := range int64(30000) {
			s.read(0, i%3000, 1)
			s.read(1, s.random.Int64N(400), 1)
		}
		if s.held(0) < 500 || s.held(1) < 350 {
			t.Errorf("%s: the loop holds %d frames, and the hot file %d", allocator, s.held(0), s.held(1))
		}
	}
}

func TestLevelsHelpAuto(t *testing.T) {
	// One page in 16 is an inner node. They are scattered, as in a grown tree.
	const pages, fanOut = 16000, 16
	misses := func(hinted bool) int64 {
		s := newScene(t, Config{Frames: 1000}, pages)
		var inner []hint.Range
		for node := int64(0); hinted && node < pages; node += fanOut {
			inner = append(inner, hint.Range{Span: hint.Span{Start: node * page, End: (node + 1) * page}, Kind: hint.SetLevel, Level: 2})
		}
		s.check(s.File(0).SetRanges(inner))
		for range 20000 {
			leaf := s.random.Int64N(pages) | 1
			s.read(0, leaf-leaf%fanOut, 1)
			s.read(0, leaf, 1)
		}
		return s.Result().ReadMisses
	}
	with, without := misses(true), misses(false)
	if t.Logf("%d misses with levels, %d without", with, without); with >= without {
		t.Error("levels do not help")
	}
}

func TestAReplayIsDeterministicAndNeverBeatsTheOptimum(t *testing.T) {
	s := newScene(t, defaults)
	var requests []trace.Request
	for i := range int64(8000) {
		requests = append(requests,
			trace.Request{File: int32(i % 100), Offset: s.skewed(20) * page, Length: page, Write: i%7 == 0},
			trace.Request{File: 100, Offset: i % 700 * page, Length: 2 * page})
	}
	best, err := Optimal(500, page, slices.Values(requests))
	s.check(err)
	for _, policy := range policy.Names() {
		for _, allocator := range allocators {
			c := Config{Frames: 500, PageSize: page, Policy: policy, Allocator: allocator, Prefetch: true}
			first, err := Run(c, slices.Values(requests))
			s.check(err)
			second, err := Run(c, slices.Values(requests))
			s.check(err)
			if !slices.Equal(first.Files, second.Files) || first.BackingPagesRead < best.ReadMisses || first.PageReads != best.PageReads {
				t.Errorf("%s, %s: %+v, then %+v; the optimum is %+v", policy, allocator, first.Counts, second.Counts, best)
			}
		}
	}
}

func BenchmarkReplay(b *testing.B) {
	s := newScene(b, Config{Frames: 16384, Prefetch: true}, 1<<16)
	for b.Loop() {
		s.read(0, s.skewed(1<<16), 1)
	}
}
