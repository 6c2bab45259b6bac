package replace

import (
	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/prefetch"
)

const (
	// A throttled volume serves requests in order, so a random read waits for the
	// bandwidth of each window before it: 8 ms for 1 MiB at 125 MiB/s. While there
	// are more than two random misses for each window, a window is the most that a
	// cloud volume counts as one request.
	contendedWindowBytes = 256 << 10
	// maxContention bounds the count, so that a few dozen windows clear it.
	maxContention = 64
	// A fast device can answer a window sooner than the reader and the pool wake each
	// other, so it gets this many at a time. On a slow one they would hold up all else.
	fastDepth = 4
)

// planner finds the runs among the requests, and plans what to read ahead of them.
type planner struct {
	pageSize int
	detector detect.Detector
	windows  [detect.MaxRuns]prefetch.Window
	buffer   *prefetch.Buffer
	// contention rises with each random miss, and falls with each window read ahead.
	contention int
}

// classify lets advice overrule the detector.
func (p *planner) classify(f *File, r *Request) detect.Result {
	seen := p.detector.Observe(detect.Request{
		File: f.id, Stream: r.Stream, First: r.First, Count: r.Count, Write: r.Write, Partial: r.Partial,
	})
	switch r.Advice {
	case hint.Random:
		seen.Pattern = detect.Random
	case hint.Sequential:
		seen.Pattern, seen.Sparse = max(seen.Pattern, detect.Sequential), false
	}
	f.mix.Add(seen.Pattern)
	return seen
}

func (p *planner) noteRandomMiss() { p.contention = min(p.contention+1, maxContention) }

func (p *planner) plan(f *File, r *Request, seen *detect.Result) (first, count int64) {
	window := &p.windows[seen.Run]
	if seen.Started {
		*window = prefetch.Window{}
	}
	if r.Write || !seen.Pattern.InRun() || seen.Sparse {
		return 0, 0
	}
	progress := prefetch.Progress{
		Next: r.First + r.Count, Request: r.Count, Length: seen.Length, Expected: seen.LoopEnd, End: r.FilePages,
	}
	if !r.Scarce && r.Advice != hint.NoReuse {
		progress.Depth = fastDepth
	}
	if seen.Backward {
		progress.Next, progress.End, progress.Expected = detect.Mirror(r.First), detect.Mirror(0), 0
		if seen.Pattern == detect.Looping {
			progress.Expected = detect.Mirror(seen.LoopEnd)
		}
	}
	largest := int64(p.buffer.LargestWindow())
	switch r.Advice {
	case hint.Sequential:
		progress.Expected = progress.End
	case hint.NoReuse: // these pages must fit in the pool's few spare frames
		largest = min(largest, int64(4*smallRequestBytes/p.pageSize))
	}
	if r.Scarce && p.contention > maxContention/4 {
		largest = min(largest, int64(contendedWindowBytes/p.pageSize))
	}
	if first, count = window.Advance(progress, f.yield, largest, int64(p.buffer.Room())); count > 0 {
		p.contention = max(p.contention-2, 0)
		if seen.Backward {
			first = detect.Mirror(first + count)
		}
	}
	return first, count
}
