package advise

import (
	"github.com/dbcachefs/dbcachefs/internal/workload/pagecache"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

// kernelPages bounds the pages that a model of the kernel's cache follows.
const kernelPages = 1 << 16

// replayKernel returns what the kernel's cache would read, once it has settled, with
// the memory of a mount that has so many frames.
func (a *analysis) replayKernel(frames int) (settled byTail) {
	pageSize := int64(a.sample.PageSize)
	config := pagecache.Config{PageSize: a.sample.PageSize, ReadAhead: *a.ReadAhead, MaxPages: kernelPages}
	if a.replayScale() > 1 { // neighbours in a sample are none in the file
		config.ReadAhead = 0
	}
	model, runs := pagecache.New(config, int(float64(frames)/a.replayScale()+0.5)), new(sample.Runs)
	var tallies [tailCount][]tally
	for i := range tallies {
		tallies[i] = make([]tally, len(a.sampled))
	}
	n := 0
	for r := range a.script.steps {
		access := pagecache.Access{File: uint64(r.File), First: r.Offset / pageSize, Last: (r.Offset + r.Length - 1) / pageSize, Write: r.Write}
		access.Run = runs.Before(access.File, r.Stream, access.First, access.Last, r.Write)
		cost := model.Do(access)
		t := tally{misses: cost.Pages, deviceReads: cost.Requests}
		if r.inRun {
			t.runMisses = cost.Pages
		}
		for i, tail := range a.script.tails {
			if n >= tail.from {
				tallies[i][r.File].add(t, 1)
			}
		}
		n++
	}
	for i, tail := range a.script.tails {
		settled[i] = a.outcomesOf(tallies[i], tail.scale, func(g *group) float64 {
			return float64(max(pageSize, pagecache.Window(*a.ReadAhead, int64(g.pagesPerRead())*pageSize)))
		})
	}
	return settled
}
