package main

import (
	"context"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// smallPool is the pool of a database that has a cache below it.
const smallPool = 64 * mib

// besideScan adds the progress of a scan, given the bytes that it has passed so far.
func (l load) besideScan(scanned func() float64) load {
	return func(d time.Duration) sample {
		before, start := scanned(), time.Now()
		seen := l(d)
		seen.scannedBytes = (scanned() - before) * seen.seconds / time.Since(start).Seconds()
		return seen
	}
}

// loop repeats pass for as near to a turn's length as whole passes come. A part
// of a pass would count only the part of the loop that is cached, or only the rest.
func (s *session) loop(pass func() sample) load {
	// The first pass is a scan, the second shows the loop, and the third keeps a part of it.
	const fillPasses = 3
	for range int(math.Ceil(fillPasses * s.Fill)) {
		pass()
	}
	return func(d time.Duration) (all sample) {
		var tails []float64
		for start := time.Now(); len(tails) == 0 || time.Since(start)+time.Since(start)/time.Duration(2*len(tails)) < d; {
			one := pass()
			all.ops += one.ops
			all.seconds += one.seconds
			tails = append(tails, float64(one.p99))
		}
		all.p99 = time.Duration(median(tails))
		return all
	}
}

// fillOps scales a number of operations that fills 512 MiB.
func (s *session) fillOps(ops int) int {
	return max(1, int(float64(ops)*s.Fill*float64(s.memory)/(512*mib)))
}

// A histogram counts operations by their latency.
type histogram map[time.Duration]int64

func (h histogram) p99() time.Duration {
	var total, seen int64
	for _, n := range h {
		total += n
	}
	for _, latency := range slices.Sorted(maps.Keys(h)) {
		if seen += h[latency]; seen*100 >= total*99 {
			return latency
		}
	}
	return 0
}

// wholeSeconds is a duration for the programs that take no fractions.
func wholeSeconds(d time.Duration) string {
	return fmt.Sprint(int(max(1, d.Round(time.Second).Seconds())))
}

// newPipe returns a pipe that an interruption of the benchmark closes.
func (s *session) newPipe() (out, in *os.File) {
	out, in, err := os.Pipe()
	rig.Check(s.t, err)
	closeBoth := func() { _, _ = out.Close(), in.Close() } // the end that a child took is closed already
	context.AfterFunc(s.ctx, closeBoth)
	s.t.Cleanup(closeBoth)
	return out, in
}
