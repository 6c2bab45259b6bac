package main

import (
	"fmt"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/progress"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

const (
	// A pool of ampleFactor times the data evicts nothing, whatever it reads ahead,
	// and from ampleFrames on its size does not limit read-ahead. A larger one
	// counts the same, and only costs memory.
	ampleFactor, ampleFrames = 8, 1 << 18
	// emptyFrameBytes is what the tables of a pool take for a frame before it is used.
	emptyFrameBytes = 16
	// meterStep requests take a small part of a second.
	meterStep = 1 << 10
)

// A replay runs one trace through pools that differ in their policy.
type replay struct {
	config   sim.Config
	trace    *sim.Trace
	meter    *progress.Meter
	sizes    []int64
	requests int
	frames   int // those of config, or fewer that count the same
}

func newReplay(c sim.Config, t *sim.Trace, meter *progress.Meter) replay {
	r := replay{config: c, trace: t, meter: meter, sizes: sim.FileSizes(t.Requests())}
	var stored, asked float64 // pages
	for _, size := range r.sizes {
		stored += float64(size/int64(c.PageSize) + 1)
	}
	for request := range t.Requests() {
		r.requests++
		asked += float64(request.Length/int64(c.PageSize) + 2)
	}
	diskIndex := float64(cache.DiskConfig{Size: c.DiskSize}.IndexBytes(c.PageSize) / int64(c.PageSize))
	r.frames = int(min(float64(c.Frames), max(ampleFactor*min(stored, asked), ampleFrames)+2*diskIndex))
	return r
}

func (r replay) run(policies []string, withOptimum bool) (rows []simulation, err error) {
	if err := memory.Find().CheckRoom(int64(r.frames) * emptyFrameBytes); err != nil {
		return nil, fmt.Errorf("cannot simulate %d frames: %w", r.config.Frames, err)
	}
	c := r.config
	// The optimum has the lower limit on a trace's length, so it is computed first.
	best := simulation{Policy: "optimal", Frames: c.Frames, PageSize: c.PageSize}
	if withOptimum {
		r.meter.Show("computing the optimum", 0)
		if best.Counts, err = sim.Optimal(c.Frames, c.PageSize, r.trace.Requests()); err != nil {
			return nil, err
		}
	}
	for i, policy := range policies {
		counts, err := r.under(policy, func(done float64) {
			r.meter.Show("replaying with "+policy, (float64(i)+done)/float64(len(policies)))
		})
		if err != nil {
			return nil, err
		}
		rows = append(rows, simulation{policy, c.Allocator, c.Frames, c.PageSize, c.Prefetch, counts})
	}
	if withOptimum {
		rows = append(rows, best)
	}
	return rows, nil
}

func (r replay) under(policy string, progress func(done float64)) (sim.Counts, error) {
	c := r.config
	c.Policy, c.Frames = policy, r.frames
	pool, err := sim.New(c, r.sizes)
	if err != nil {
		return sim.Counts{}, err
	}
	defer pool.Close()
	n := 0
	for request := range r.trace.Requests() {
		if n%meterStep == 0 {
			progress(float64(n) / float64(r.requests))
		}
		if err := pool.Do(request); err != nil {
			return sim.Counts{}, err
		}
		n++
	}
	return pool.Result().Counts, nil
}
