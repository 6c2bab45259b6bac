package advise

import (
	"github.com/dbcachefs/dbcachefs/internal/workload/pagecache"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

// kernelPages bounds the pages that a model of the kernel's cache follows.
const kernelPages = 1 << 16

// replayKernel returns what the kernel's cache would read, once it has settled, with
// the memory of a mount that has so many frames.
func (a *analysis) replayKernel(frames int) map[*group]outcome {
	pageSize := int64(a.sample.PageSize)
	config := pagecache.Config{PageSize: a.sample.PageSize, ReadAhead: *a.ReadAhead, MaxPages: kernelPages}
	if a.replayScale() > 1 { // neighbours in a sample are none in the file
		config.ReadAhead = 0
	}
	model, runs := pagecache.New(config, int(float64(frames)/a.replayScale()+0.5)), new(sample.Runs)
	tallies := make([]tally, len(a.sampled))
	n := 0
	for r := range a.script.steps {
		access := pagecache.Access{File: uint64(r.File), First: r.Offset / pageSize, Last: (r.Offset + r.Length - 1) / pageSize, Write: r.Write}
		access.Run = runs.Before(access.File, r.Stream, access.First, access.Last, r.Write)
		if cost, t := model.Do(access), &tallies[r.File]; n >= a.script.settledFrom {
			t.misses += cost.Pages
			t.deviceReads += cost.Requests
			if r.inRun {
				t.runMisses += cost.Pages
			}
		}
		n++
	}
	return a.outcomesOf(tallies, a.script.settledScale(), func(g *group) float64 {
		return float64(max(pageSize, pagecache.Window(*a.ReadAhead, int64(g.pagesPerRead())*pageSize)))
	})
}
