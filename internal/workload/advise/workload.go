package advise

import (
	"iter"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/pagecache"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

const (
	// traceRefs are analysed one by one, in about 0.5 GiB; more are sampled.
	traceRefs = 4 << 20
	// progressStep requests take a small part of a second.
	progressStep = 1 << 12
)

// A Workload is what a trace or a mount asked for.
type Workload struct {
	Gaps trace.Gaps

	source  string
	sample  *sample.Sample
	mount   *report.Mount  // nil for a trace
	steps   iter.Seq[step] // all of a trace's requests, or a mount's sampled ones
	sampled []int32        // each file's index in sample, by its number in steps

	// What is known of the files: by Survey, or from the mount.
	surveyed bool
	ratio    float64 // of compression, or 0
	volume   report.Volume
}

// FromMount takes a mount's sample of its recent requests, and its statistics.
func FromMount(mountpoint string, s *sample.Sample, stats report.Mount) *Workload {
	w := &Workload{source: mountpoint, sample: s, mount: &stats, volume: stats.Volume}
	if stats.Uptime == 0 { // a daemon of an earlier release
		w.volume = pagecache.DefaultVolume
	}
	w.steps = w.sampledSteps
	for i := range s.Files {
		w.sampled = append(w.sampled, int32(i))
	}
	return w
}

// FromTrace reads a trace in any format.
func FromTrace(path string, pageSize int, progress Progress) (*Workload, error) {
	t, err := sim.LoadWithProgress(path, pageSize, func(done float64) { progress.report("reading", done) })
	if err != nil {
		return nil, err
	}
	w := fromRequests(trace.Label(path), t.Names, t.Requests(), pageSize, progress)
	w.Gaps, w.sample.Seconds = t.Gaps, t.Seconds
	return w, nil
}

// PageSize is the one that the trace was read with, or the mount's.
func (w *Workload) PageSize() int { return w.sample.PageSize }

func fromRequests(source string, names []string, requests iter.Seq[trace.Request], pageSize int, progress Progress) *Workload {
	w := &Workload{source: source, sampled: make([]int32, len(names)), volume: pagecache.DefaultVolume}
	w.steps = func(yield func(step) bool) {
		requests(func(r trace.Request) bool { return yield(step{Request: r}) })
	}
	length, refs := 0, int64(0)
	for r := range requests {
		length++
		refs += r.Length/int64(pageSize) + 2
	}
	sampler, n := sample.NewWhole(pageSize, int(min(refs, traceRefs)), len(names)+1), 0
	for r := range requests {
		w.sampled[r.File] = sampler.Record(uint64(r.File), r.Stream, r.Offset, r.Length, r.Write)
		if n++; n%progressStep == 0 {
			progress.report("classifying", float64(n)/float64(length))
		}
	}
	w.sample = sampler.Sample(func(file uint64) string { return names[file] })
	w.sample.Seconds = 0 // that is how long sampling took
	return w
}

func (w *Workload) sampleScale() float64 { return float64(int64(1) << w.sample.Shift) }

// replayScale is how much larger the workload is than its requests.
func (w *Workload) replayScale() float64 {
	if w.mount == nil {
		return 1
	}
	return w.sampleScale()
}

func (w *Workload) sampledSteps(yield func(step) bool) {
	refs, pageSize := w.sample.Refs, int64(w.sample.PageSize)
	for first, end := 0, 1; first < len(refs); first, end = end, end+1 {
		for end < len(refs) && refs[end].Details&sample.Continues != 0 {
			end++
		}
		ref := refs[first]
		r := trace.Request{
			Stream: uint32(ref.Stream), Write: !isRead(ref), File: ref.File,
			Offset: ref.Page * pageSize, Length: int64(end-first) * pageSize,
		}
		if refs[end-1].Details&sample.Partial != 0 {
			r.Length--
		}
		if !yield(step{r, isInRun(ref)}) {
			return
		}
	}
}
