package advise

import (
	"math"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/internal/sim"
	"github.com/dbcachefs/dbcachefs/internal/trace"
)

const (
	// maxReplays run at once, each with the tables of a whole pool.
	maxReplays = 4
	// aheadBytes is taken as the size of a read-ahead where the sample cannot tell.
	aheadBytes = 256 << 10
)

// An outcome is what one group's reads came to, at full scale.
type outcome struct{ misses, deviceReads, devicePages float64 }

// replaySize returns the frames of the simulated pool that stands for a cache of
// that many pages. Far beyond the data all sizes are alike, and only cost memory.
func (a *analysis) replaySize(pages float64) int {
	return int(max(1, math.Round(min(pages, max(8*a.footprint, 1<<16))/a.replayScale())))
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
	advance := func(requests int) {
		mu.Lock()
		defer mu.Unlock()
		done += requests
		progress.report("replaying", float64(done)/float64(len(sizes)*a.length))
	}
	fileSizes := sim.FileSizes(func(yield func(trace.Request) bool) {
		a.requests(func(r trace.Request, _ bool) bool { return yield(r) })
	})
	replays.SetLimit(min(runtime.GOMAXPROCS(0), maxReplays))
	for _, frames := range sizes {
		replays.Go(func() error {
			result, err := a.replay(frames, fileSizes, advance)
			mu.Lock()
			defer mu.Unlock()
			outcomes[frames] = result
			return err
		})
	}
	return outcomes, replays.Wait()
}

func (a *analysis) replay(frames int, fileSizes []int64, advance func(requests int)) (map[*group]outcome, error) {
	pool, err := sim.New(sim.Config{Frames: frames, PageSize: a.sample.PageSize, Prefetch: true}, fileSizes)
	if err != nil {
		return nil, err
	}
	defer pool.Close()
	runMisses := make([]int64, len(fileSizes))
	n := 0
	for r, inRun := range a.requests {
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
	result := map[*group]outcome{}
	for file, counts := range pool.Result().Files {
		if g := a.groupOf[a.sampled[file]]; g != nil {
			sum, o := result[g], a.scaleUp(g, counts, runMisses[file])
			result[g] = outcome{sum.misses + o.misses, sum.deviceReads + o.deviceReads, sum.devicePages + o.devicePages}
		}
	}
	return result, nil
}

// scaleUp turns a replay's counters into an outcome. Sampling shortens runs, so
// the simulated pool misses some that the real one would have read ahead.
func (a *analysis) scaleUp(g *group, c sim.Counts, runMisses int64) outcome {
	scale, pageSize := a.replayScale(), float64(a.sample.PageSize)
	if scale == 1 {
		return outcome{float64(c.ReadMisses), float64(c.BackingReads), float64(c.BackingPagesRead)}
	}
	misses, ahead := float64(c.ReadMisses-runMisses)*scale, float64(c.PrefetchedPages+runMisses)*scale
	return outcome{misses, misses/g.pagesPerRead() + ahead*pageSize/aheadBytes, misses + ahead}
}

func (g *group) pagesPerRead() float64 {
	return max(1, float64(g.counts.TotalReads())/float64(max(1, g.counts.ReadRequests)))
}
