package advise

import (
	"math"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

const (
	// maxReplays run at once, each with the tables of a whole pool.
	maxReplays = 4
	// aheadBytes is taken as the size of a read-ahead where the sample cannot tell.
	aheadBytes = 256 << 10
)

// An outcome is what one group's reads came to, scaled to their recorded number.
type outcome struct{ misses, deviceReads, devicePages float64 }

func (o *outcome) add(other outcome, times float64) {
	o.misses += other.misses * times
	o.deviceReads += other.deviceReads * times
	o.devicePages += other.devicePages * times
}

// A replayed has the engine's outcomes from an empty cache, and once it has settled.
type replayed struct {
	fromEmpty map[*group]outcome
	settled   byTail
}

// replaySize returns the frames of the simulated pool that stands for a
// cache. Far beyond the data all sizes are alike, and only cost memory.
func (a *analysis) replaySize(frames int) int { return a.sizeHolding(a.pagesHeld(frames)) }

func (a *analysis) sizeHolding(pages float64) int {
	return int(max(1, math.Round(min(pages, max(8*a.footprint, 1<<16))/a.replayScale())))
}

// replayAll runs the workload through the mount's own engine, with its defaults, and
// through the kernel's cache, once for each new size. No formula could follow an
// adaptive policy.
func (a *analysis) replayAll(sizes []int) error {
	var pools, kernels []int
	for _, frames := range sizes {
		wanted := []int{a.replaySize(frames)}
		if slices.ContainsFunc(a.groups, (*group).mostlyScanned) {
			wanted = append(wanted, a.sizeHolding(float64(frames)))
		}
		for _, size := range wanted {
			if _, known := a.replays[size]; !known && !slices.Contains(pools, size) {
				pools = append(pools, size)
			}
		}
		if _, known := a.kernel[frames]; !known {
			kernels = append(kernels, frames)
		}
	}
	var (
		mu      sync.Mutex // guards the results, done and the progress
		done    int
		replays errgroup.Group
	)
	advance := func(by int) {
		mu.Lock()
		defer mu.Unlock()
		done += by
		a.Progress.report("replaying", float64(done)/float64(max(1, len(pools)*a.script.length)))
	}
	replays.SetLimit(min(runtime.GOMAXPROCS(0), maxReplays))
	for _, frames := range kernels {
		replays.Go(func() error {
			result := a.replayKernel(frames)
			mu.Lock()
			defer mu.Unlock()
			a.kernel[frames] = result
			return nil
		})
	}
	for _, frames := range pools {
		replays.Go(func() error {
			result, err := a.replay(frames, advance)
			mu.Lock()
			defer mu.Unlock()
			a.replays[frames] = result
			return err
		})
	}
	return replays.Wait()
}

func (a *analysis) replay(frames int, advance func(by int)) (replayed, error) {
	pool, err := sim.New(a.simConfig(frames), a.script.fileSizes)
	if err != nil {
		return replayed{}, err
	}
	defer pool.Close()
	runMisses := make([]int64, len(a.sampled))
	tallies := func() (all []tally) {
		for file, c := range pool.Result().Files {
			all = append(all, tally{c.ReadMisses, runMisses[file], c.PrefetchedPages, c.BackingReads})
		}
		return all
	}
	n, before := 0, [tailCount][]tally{}
	for r := range a.script.steps {
		for i, tail := range a.script.tails {
			if n == tail.from {
				before[i] = tallies()
			}
		}
		if r.inRun {
			runMisses[r.File] -= pool.File(r.File).Counters().Misses
		}
		if err := pool.Do(r.Request); err != nil {
			return replayed{}, err
		}
		if r.inRun {
			runMisses[r.File] += pool.File(r.File).Counters().Misses
		}
		if n++; n%progressStep == 0 {
			advance(progressStep)
		}
	}
	advance(n % progressStep)
	ahead := func(*group) float64 { return aheadBytes }
	result := replayed{fromEmpty: a.outcomesOf(tallies(), 1, ahead)}
	for i, tail := range a.script.tails {
		within := tallies()
		for file, t := range before[i] {
			within[file].add(t, -1)
		}
		result.settled[i] = a.outcomesOf(within, tail.scale, ahead)
	}
	return result, nil
}

func (a *analysis) simConfig(frames int) sim.Config {
	config := sim.Config{Frames: frames, PageSize: a.sample.PageSize, Prefetch: true}
	config.ScarceReads = a.ScarceReads
	return config
}

// A tally is one file's counts in a replay.
type tally struct{ misses, runMisses, prefetched, deviceReads int64 }

func (t *tally) add(other tally, times int64) {
	t.misses += other.misses * times
	t.runMisses += other.runMisses * times
	t.prefetched += other.prefetched * times
	t.deviceReads += other.deviceReads * times
}

// outcomesOf sums the files' tallies for each group, and scales them to its recorded reads.
func (a *analysis) outcomesOf(tallies []tally, times float64, aheadBytes func(*group) float64) map[*group]outcome {
	sums, reads := map[*group]tally{}, map[*group]int64{}
	for file, t := range tallies {
		g := a.groupOf[a.sampled[file]]
		t.add(sums[g], 1)
		sums[g], reads[g] = t, reads[g]+a.script.reads[file]
	}
	outcomes := map[*group]outcome{}
	for g, t := range sums {
		switch {
		case reads[g] == 0:
		case a.replayScale() == 1:
			scale := times * float64(g.counts.TotalReads()) / float64(reads[g])
			outcomes[g] = outcome{float64(t.misses) * scale, float64(t.deviceReads) * scale, float64(t.misses+t.prefetched) * scale}
		default:
			// Sampling shortens runs, so a simulated cache misses pages that the real one
			// would have read ahead.
			scale := times * a.replayScale() * float64(len(g.reads)) / float64(reads[g])
			misses, ahead := float64(t.misses-t.runMisses)*scale, float64(t.prefetched+t.runMisses)*scale
			outcomes[g] = outcome{misses, misses/g.pagesPerRead() + ahead*float64(a.sample.PageSize)/aheadBytes(g), misses + ahead}
		}
	}
	return outcomes
}

// settledFor returns a group's outcome once the cache has settled. Of a loop, the
// compressed tier keeps scattered pages. That saves bytes but hardly a request, until
// all of the loop fits.
func (a *analysis) settledFor(g *group, frames int) outcome {
	const nearlyNone = 0.05
	o := a.replays[a.replaySize(frames)].settled[a.tailFor(frames)][g]
	if plain := a.replays[a.sizeHolding(float64(frames))].settled[a.tailFor(frames)][g]; g.mostlyScanned() && o.devicePages > nearlyNone*plain.devicePages {
		o.deviceReads = max(o.deviceReads, plain.deviceReads)
	}
	return o
}

// mostlyScanned passes over small files, whose few reads are not worth another replay.
func (g *group) mostlyScanned() bool {
	return g.counts.TotalReads() >= fewestReads && 2*g.counts.Reads[sample.Sequential] > g.counts.TotalReads()
}

func (g *group) pagesPerRead() float64 {
	return max(1, float64(g.counts.TotalReads())/float64(max(1, g.counts.ReadRequests)))
}
