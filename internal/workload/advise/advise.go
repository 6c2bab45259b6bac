// Package advise predicts what a workload would gain over the kernel's cache, at each
// size.
//
// What can be measured is: plain LRU from stack distances, and the defaults and the
// kernel by replaying the workload through each. What was never recorded, such
// as another load or several hosts, comes from the model of Dan, Yu and Chung
// (1995), fitted to each file on its own. docs/prediction.md has the method.
package advise

import (
	"cmp"
	"math"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/workload/capacity"
)

// DefaultRate is the reads a second that are assumed for a trace that has no
// clock: all that a default cloud volume gives.
const DefaultRate = volumeIOPS

// Options are the question. The zero value asks about the workload as recorded.
type Options struct {
	Frames []int // the sizes to predict; by default they span the data
	Loads  []Load
	Nodes  int // hosts that share the data, each with such a cache and load
	// Compression is plain bytes for each stored byte, and Rate is read requests
	// a second. By default they are as measured, by a mount or from the trace and its files.
	Compression, Rate float64
	// ScarceReads has the engine act as on a slow device. A mount that does sets it.
	ScarceReads bool
	// ReadAhead is the kernel's, in bytes. By default it is that of the files' volume.
	ReadAhead *int64
	Progress  Progress
}

type analysis struct {
	*Workload
	Options
	groups        []*group
	groupOf       []*group // by file
	mix           mix
	footprint     float64 // distinct pages, at full scale
	halfFootprint float64 // those of the first half
	// sizesAsked, rateKnown and compressionKnown are false where a default stands in.
	sizesAsked, rateKnown, compressionKnown bool

	// oursScale and kernelScale correct the requests that a mount's sample gives.
	oursScale, kernelScale float64

	script  *script
	replays map[int]replayed // by replaySize
	kernel  map[int]byTail   // by frames
}

// Run answers the question.
func Run(w *Workload, o Options) (*Report, error) {
	a := &analysis{Workload: w, Options: o, oursScale: 1, kernelScale: 1, replays: map[int]replayed{}, kernel: map[int]byTail{}}
	loads, err := loadsOf(w.sample.Files, o.Loads)
	if err != nil {
		return nil, err
	}
	a.groups, a.groupOf = groupFiles(w.sample.Files, loads)
	a.footprint = float64(a.characterise(o.Progress)) * a.sampleScale()
	a.fillDefaults()

	a.script = a.newScript()
	if err := a.replayAll(a.withCurrent(a.Frames)); err != nil {
		return nil, err
	}
	a.calibrate(o)
	r := a.report()
	if r.Recommendation == nil {
		return r, nil
	}
	judged := r.rising()
	if r.Current != nil && !a.sizesAsked {
		judged = []Point{*r.Current}
	}
	if r.Verdict, err = a.judge(judged); err != nil {
		return nil, err
	}
	r.Disk, err = a.adviseDisk(r)
	return r, err
}

func (a *analysis) fillDefaults() {
	a.Nodes = max(a.Nodes, 1)
	if m := a.mount; m != nil {
		a.ScarceReads = a.ScarceReads || m.ScarceReads
		// A mount that evicts without a tier has found that it does not pay.
		if m.Tier.Mode != "off" && (m.Tier.TargetFrames > 0 || m.Evictions == 0) {
			a.Compression = cmp.Or(a.Compression, m.Tier.Ratio)
		}
	}
	a.rateKnown, a.sizesAsked = a.Rate > 0 || a.sample.Seconds > 0, len(a.Frames) > 0
	if a.sample.Seconds > 0 {
		a.Rate = cmp.Or(a.Rate, float64(a.total().ReadRequests)/a.sample.Seconds)
	} else {
		a.Rate = cmp.Or(a.Rate, DefaultRate)
	}
	a.Compression = cmp.Or(a.Compression, a.ratio)
	a.Compression, a.compressionKnown = max(a.Compression, 1), a.Compression > 0
	a.ReadAhead = cmp.Or(a.ReadAhead, &a.volume.ReadAhead)
	if len(a.Frames) == 0 {
		a.Frames = a.withCurrent(a.roundSizes())
	}
}

// calibrate makes the requests at a mount's present size those that it has counted
// since it settled. A sample tells which pages miss, but hardly how many of them share a request.
func (a *analysis) calibrate(asked Options) {
	asItIs := len(asked.Loads) == 0 && asked.Nodes <= 1 && asked.Compression == 0 && asked.ReadAhead == nil && !asked.ScarceReads
	if a.mount == nil || !asItIs || a.sample.Hidden > 0 || !a.mount.Settled.Full(a.mount.PageSize) {
		return
	}
	recent, present := a.mount.Settled, a.point(a.mount.Frames).Settled
	if recent.BackingReads < fewestReads || recent.KernelReads == 0 || present.Ours.IOPS == 0 || present.Kernel.IOPS == 0 {
		return
	}
	perSecond := a.Rate / float64(max(recent.CallerReads, 1))
	a.oursScale = a.volume.Requests(float64(recent.BackingReads), float64(recent.BackingReadBytes)) * perSecond / present.Ours.IOPS
	a.kernelScale = a.volume.Requests(float64(recent.KernelReads), float64(recent.KernelReadBytes)) * perSecond / present.Kernel.IOPS
}

// roundSizes returns 2, 3, 4, 6, 8 ... times a power of two: from a small part
// of the data to the first size that holds it all.
func (a *analysis) roundSizes() (sizes []int) {
	const span = 64
	smallest := max(a.footprint/span, fewestModelFrames*a.sampleScale())
	for frames := 2; len(sizes) < 2 || a.pagesHeld(sizes[len(sizes)-1]) < a.footprint; {
		if float64(frames) >= smallest {
			sizes = append(sizes, frames)
		}
		if frames%3 == 0 {
			frames += frames / 3
		} else {
			frames += frames / 2
		}
	}
	return sizes
}

// withCurrent returns the sizes in rising order, and among them a mount's own.
func (a *analysis) withCurrent(sizes []int) []int {
	sizes = slices.Clone(sizes)
	if a.mount != nil {
		sizes = append(sizes, a.mount.Frames)
	}
	slices.Sort(sizes)
	return slices.Compact(sizes)
}

// pagesHeld counts the compressed tier, which replacement sees as more frames.
func (a *analysis) pagesHeld(frames int) float64 {
	return math.Floor(capacity.MostPages(frames, a.sample.PageSize, a.Compression))
}

// equivalent returns the size at which the recorded workload treats a file as an
// LRU cache of the given size would under the changed loads, of which the file has
// the given one. So the model only divides the cache, and the hits still come
// from measured curves, with their loops and all that the model lacks.
func (a *analysis) equivalent(pages, load float64) float64 {
	if len(a.Loads) == 0 || load == 0 {
		return pages
	}
	return pages * a.mix.stretch(a.mix.ageAt(pages/a.sampleScale(), 1), load)
}

// A forecast is in pages and reads over the length of the recording.
type forecast struct {
	reads, lruMisses, modelMisses, invalidated float64
	outcome                                    // of the defaults, from an empty cache
	settled, kernel                            outcome
}

func (f *forecast) add(other forecast, times float64) {
	f.reads += other.reads * times
	f.lruMisses += other.lruMisses * times
	f.modelMisses += other.modelMisses * times
	f.invalidated += other.invalidated * times
	f.outcome.add(other.outcome, times)
	f.settled.add(other.settled, times)
	f.kernel.add(other.kernel, times)
}

func (f *forecast) hitRatio(misses float64) float64 {
	if f.reads == 0 {
		return 0
	}
	return 1 - misses/f.reads
}

// forecastFor predicts one group's reads in a cache that it shares with all.
func (a *analysis) forecastFor(g *group, frames int) forecast {
	scale, pages := a.sampleScale(), float64(frames)
	age := a.mix.ageAt(pages/scale, 1)
	lruSize := a.equivalent(pages, g.load) / scale
	f := forecast{
		reads:       float64(g.counts.TotalReads()),
		lruMisses:   g.reads.misses(lruSize) * scale,
		modelMisses: g.readMisses(g.ownAge(age)) * scale,
		outcome:     a.replays[a.replaySize(frames)].fromEmpty[g],
		settled:     a.settledFor(g, frames),
		kernel:      a.kernel[frames][a.tailFor(frames)][g],
	}
	for _, o := range []*outcome{&f.settled, &f.kernel} {
		o.deviceReads = a.volume.Requests(o.deviceReads, o.devicePages*float64(a.sample.PageSize))
	}
	lostByDefaults := 0.0
	if a.Nodes > 1 {
		f.invalidated, lostByDefaults = a.invalidated(g, pages), a.invalidated(g, a.pagesHeld(frames))
	}
	plus := func(misses, more float64) float64 { return min(max(misses+more, 0), f.reads) }
	f.lruMisses, f.modelMisses = plus(f.lruMisses, f.invalidated), plus(f.modelMisses, f.invalidated)
	losing := func(o outcome, hits float64) outcome {
		return outcome{plus(o.misses, hits), max(0, o.deviceReads+hits/g.pagesPerRead()), max(0, o.devicePages+hits)}
	}
	f.outcome, f.settled, f.kernel = losing(f.outcome, lostByDefaults), losing(f.settled, lostByDefaults), losing(f.kernel, f.invalidated)
	return f
}

// invalidated returns the hits that a group loses to other nodes' writes. Only
// random reads lose any: a re-reference follows too soon, and a run is read ahead.
func (a *analysis) invalidated(g *group, pages float64) float64 {
	scale := a.sampleScale()
	hits := g.randomReadCount() - g.randomReads.misses(a.equivalent(pages, g.load)/scale)*scale
	return max(hits, 0) * (1 - g.survival(a.mix.ageAt(pages/scale, 1), a.mix.ageAt(pages/scale, a.Nodes), a.Nodes))
}

func (a *analysis) point(frames int) Point {
	var all forecast
	for _, g := range a.groups {
		all.add(a.forecastFor(g, frames), g.load)
	}
	pageSize := float64(a.sample.PageSize)
	traffic := func(o outcome, scale float64) Ours {
		return Ours{max(0, all.hitRatio(o.devicePages)), a.perSecond(o.deviceReads * scale), a.perSecond(o.devicePages * pageSize)}
	}
	return Point{
		Settled: Settled{traffic(all.settled, a.oursScale), Kernel(traffic(all.kernel, a.kernelScale))},
		Frames:  frames, Bytes: int64(frames) * int64(a.sample.PageSize), PagesHeld: int64(a.pagesHeld(frames)),
		HitRatio: all.hitRatio(all.misses), LRUHitRatio: all.hitRatio(all.lruMisses), ModelHitRatio: all.hitRatio(all.modelMisses),
		InvalidationLoss: all.invalidated / max(all.reads, 1),
		DeviceIOPS:       a.perSecond(all.deviceReads), DeviceBytesPerSecond: a.perSecond(all.devicePages * pageSize),
	}
}

// perSecond turns a count over the whole recording into a rate.
func (a *analysis) perSecond(count float64) float64 {
	return count * a.Rate / float64(max(1, a.total().ReadRequests))
}
