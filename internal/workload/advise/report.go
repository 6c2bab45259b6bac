package advise

import (
	"math"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
)

// Report is the answer. Its JSON keys are promised to users: add keys, never
// rename or remove one.
type Report struct {
	Source        string  `json:"source"`
	PageSize      int     `json:"page_size"`
	PageReads     int64   `json:"page_reads"`
	PageWrites    int64   `json:"page_writes"`
	DistinctPages int64   `json:"distinct_pages"`
	Sampling      int64   `json:"sampling"`          // one page in this many was analysed
	Seconds       float64 `json:"seconds,omitempty"` // that the recording or the sample covers

	Rate        float64 `json:"reads_per_second"`
	RateKnown   bool    `json:"rate_known"` // or else Rate is DefaultRate
	Compression float64 `json:"compression_ratio"`
	ReadAhead   int64   `json:"volume_read_ahead"` // the kernel's, in bytes
	Nodes       int     `json:"nodes"`
	Loads       []Load  `json:"loads,omitempty"`

	Verdict        *Verdict        `json:"verdict"` // nil if there is too little to go by
	Curve          []Point         `json:"curve"`
	Current        *Point          `json:"current,omitempty"` // a mount's present size
	Recommendation *Recommendation `json:"recommendation"`    // nil if there is too little to go by
	Disk           *DiskAdvice     `json:"disk_cache,omitempty"`
	Thin           bool            `json:"thin"`
	Notices        []string        `json:"notices"`
	Files          []File          `json:"files"`
}

// Point predicts one size of cache. Ratios are hits for each page read. All but Settled
// is for the whole recording, from an empty cache.
type Point struct {
	Frames               int     `json:"frames"`
	Bytes                int64   `json:"bytes"`
	PagesHeld            int64   `json:"pages_held"`
	HitRatio             float64 `json:"hit_ratio"`
	LRUHitRatio          float64 `json:"lru_hit_ratio"`
	ModelHitRatio        float64 `json:"model_hit_ratio"`
	InvalidationLoss     float64 `json:"invalidation_loss"`
	DeviceIOPS           float64 `json:"device_iops"`
	DeviceBytesPerSecond float64 `json:"device_bytes_per_second"`
	Settled
}

// Settled predicts the last half or quarter of the recording, for which the rest has filled the caches.
// Its parts are embedded, so that each value of a point stays a number in JSON.
type Settled struct {
	Ours
	Kernel
}

// Ours is what dbcachefs leaves for the volume to read.
type Ours struct {
	Saved          float64 `json:"saved_ratio"` // of the page reads; a page that was read ahead is not saved
	IOPS           float64 `json:"settled_iops"`
	BytesPerSecond float64 `json:"settled_bytes_per_second"`
}

// Kernel is the same for the kernel's cache.
type Kernel struct {
	Saved          float64 `json:"kernel_saved_ratio"`
	IOPS           float64 `json:"kernel_iops"`
	BytesPerSecond float64 `json:"kernel_bytes_per_second"`
}

// File characterises a file, or several that are seldom used.
type File struct {
	Name          string  `json:"name"`
	Load          float64 `json:"load"`
	DistinctPages int64   `json:"distinct_pages"`
	PageReads     int64   `json:"page_reads"`
	PageWrites    int64   `json:"page_writes"`
	// The components, as shares of the reads.
	Sequential  float64 `json:"sequential"`
	Rereference float64 `json:"rereference"`
	Random      float64 `json:"random"`
	HitRatio    float64 `json:"hit_ratio"` // at the recommended size, or else the largest
	Modelled    bool    `json:"modelled"`  // false if its measured curve stands for it
	Fit         *Fit    `json:"fit,omitempty"`
}

// Fit is the skew of a file's random references.
type Fit struct {
	Partitions []Partition `json:"partitions"` // hottest first
	Error      float64     `json:"error"`      // the largest gap in Curve
	Curve      []FitPoint  `json:"curve"`
}

// Partition is a set of equally popular pages.
type Partition struct {
	Share             float64 `json:"share"`
	Pages             int64   `json:"pages"`
	UpdateProbability float64 `json:"update_probability"`
}

// FitPoint has the LRU hit ratio of the random references, given a cache of their own.
type FitPoint struct {
	Frames   int64   `json:"frames"`
	Measured float64 `json:"measured"`
	Fitted   float64 `json:"fitted"`
}

func (a *analysis) report() *Report {
	total := a.total()
	r := &Report{
		Source: display.Name(a.source), PageSize: a.sample.PageSize, PageReads: total.TotalReads(), PageWrites: total.Writes,
		DistinctPages: int64(a.footprint), Sampling: int64(a.sampleScale()), Seconds: a.sample.Seconds,
		Rate: a.Rate, RateKnown: a.rateKnown, ReadAhead: *a.ReadAhead, Compression: a.Compression, Nodes: a.Nodes, Loads: a.Loads, Notices: []string{}, Files: []File{},
	}
	for _, frames := range a.Frames {
		r.Curve = append(r.Curve, a.point(frames))
	}
	if a.mount != nil {
		r.Current = new(a.point(a.mount.Frames))
	}
	shown := slices.Max(a.Frames)
	if a.judgeData(r) {
		r.Recommendation = a.recommend(r)
		shown = r.Recommendation.Frames
	}
	for _, g := range a.groups {
		r.Files = append(r.Files, a.describe(g, shown))
	}
	return r
}

// rising returns the curve by size, which --frames need not be.
func (r *Report) rising() []Point {
	return slices.SortedFunc(slices.Values(r.Curve), func(a, b Point) int { return a.Frames - b.Frames })
}

func (a *analysis) describe(g *group, frames int) File {
	reads, forecast := g.counts.TotalReads(), a.forecastFor(g, frames)
	share := func(class sample.Class) float64 { return float64(g.counts.Reads[class]) / float64(max(reads, 1)) }
	scaled := func(pages float64) int64 { return int64(math.Ceil(min(pages*a.sampleScale(), 1<<40))) }
	f := File{
		Name: display.Name(g.name), Load: g.load, DistinctPages: scaled(float64(g.pages)), PageReads: reads, PageWrites: g.counts.Writes,
		Sequential: share(sample.Sequential), Rereference: share(sample.Rereference), Random: share(sample.Random),
		HitRatio: forecast.hitRatio(forecast.misses), Modelled: g.modelled,
	}
	if g.skew == nil {
		return f
	}
	f.Fit = &Fit{Error: g.fitError}
	for _, p := range slices.Backward(g.skew) {
		f.Fit.Partitions = append(f.Fit.Partitions, Partition{p.refs / g.target.refs, scaled(p.pages), p.updates})
	}
	for i, fitted := range g.skew.hitRatios(g.target.sizes, nil) {
		f.Fit.Curve = append(f.Fit.Curve, FitPoint{scaled(g.target.sizes[i]), g.target.hits[i], fitted})
	}
	return f
}
