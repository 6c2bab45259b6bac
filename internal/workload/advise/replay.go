package advise

import (
	"iter"
	"math"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

const (
	// maxReplays run at once, each with the tables of a whole pool.
	maxReplays = 4
	// aheadBytes is taken as the size of a read-ahead where the sample cannot tell.
	aheadBytes = 256 << 10
)

// An outcome is what one group's reads came to, scaled to their recorded number.
type outcome struct{ misses, deviceReads, devicePages float64 }

// replaySize returns the frames of the simulated pool that stands for a
// cache. Far beyond the data all sizes are alike, and only cost memory.
func (a *analysis) replaySize(frames int) int {
	return int(max(1, math.Round(min(a.pagesHeld(frames), max(8*a.footprint, 1<<16))/a.replayScale())))
}

// replayAll runs the workload through the mount's own engine, with its defaults,
// once for each size. No formula could follow an adaptive policy.
func (a *analysis) replayAll(sizes []int, progress Progress) (map[int]map[*group]outcome, error) {
	var (
		mu       sync.Mutex // guards outcomes, done and progress
		outcomes = map[int]map[*group]outcome{}
		done     int
		replays  errgroup.Group
	)
	requests, length := a.retimed()
	advance := func(by int) {
		mu.Lock()
		defer mu.Unlock()
		done += by
		progress.report("replaying", float64(done)/float64(max(1, len(sizes)*length)))
	}
	fileSizes := sim.FileSizes(func(yield func(trace.Request) bool) {
		a.requests(func(r trace.Request, _ bool) bool { return yield(r) })
	})
	replays.SetLimit(min(runtime.GOMAXPROCS(0), maxReplays))
	for _, frames := range sizes {
		replays.Go(func() error {
			result, err := a.replay(requests, frames, fileSizes, advance)
			mu.Lock()
			defer mu.Unlock()
			outcomes[frames] = result
			return err
		})
	}
	return outcomes, replays.Wait()
}

func (a *analysis) replay(requests iter.Seq2[trace.Request, bool], frames int, fileSizes []int64, advance func(by int)) (map[*group]outcome, error) {
	config := sim.Config{Frames: frames, PageSize: a.sample.PageSize, Prefetch: true}
	config.ScarceReads = a.ScarceReads
	pool, err := sim.New(config, fileSizes)
	if err != nil {
		return nil, err
	}
	defer pool.Close()
	runMisses := make([]int64, len(fileSizes))
	n := 0
	for r, inRun := range requests {
		if inRun {
			runMisses[r.File] -= pool.File(r.File).Counters().Misses
		}
		if err := pool.Do(r); err != nil {
			return nil, err
		}
		if inRun {
			runMisses[r.File] += pool.File(r.File).Counters().Misses
		}
		if n++; n%progressStep == 0 {
			advance(progressStep)
		}
	}
	advance(n % progressStep)
	tallies := map[*group]tally{}
	for file, c := range pool.Result().Files {
		g := a.groupOf[a.sampled[file]]
		t := tallies[g]
		tallies[g] = tally{t.reads + c.PageReads, t.misses + c.ReadMisses, t.runMisses + runMisses[file],
			t.prefetched + c.PrefetchedPages, t.deviceReads + c.BackingReads}
	}
	result := map[*group]outcome{}
	for _, g := range a.groups {
		result[g] = a.scaleUp(g, tallies[g])
	}
	return result, nil
}

// A tally is one group's counts in a replay.
type tally struct{ reads, misses, runMisses, prefetched, deviceReads int64 }

func (a *analysis) scaleUp(g *group, t tally) outcome {
	if t.reads == 0 {
		return outcome{}
	}
	if a.replayScale() == 1 {
		scale := float64(g.counts.TotalReads()) / float64(t.reads)
		return outcome{float64(t.misses) * scale, float64(t.deviceReads) * scale, float64(t.misses+t.prefetched) * scale}
	}
	// Sampling shortens runs, so the simulated pool misses pages that the real one
	// would have read ahead.
	scale := a.replayScale() * float64(len(g.reads)) / float64(t.reads)
	misses, ahead := float64(t.misses-t.runMisses)*scale, float64(t.prefetched+t.runMisses)*scale
	return outcome{misses, misses/g.pagesPerRead() + ahead*float64(a.sample.PageSize)/aheadBytes, misses + ahead}
}

func (g *group) pagesPerRead() float64 {
	return max(1, float64(g.counts.TotalReads())/float64(max(1, g.counts.ReadRequests)))
}
