package advise

import (
	"fmt"
	"math"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	// A default cloud volume sets what a read is worth against a byte.
	volumeIOPS, volumeBytesPerSecond = 3000, 125 << 20
	// The recommended size gains this much of what the best size gains over the worst.
	enough = 0.9
	// negligible is the part of the uncached work below which a gain is none.
	negligible = 0.01

	// fewestReads measure a hit ratio to about 3 points.
	fewestReads = 1000
	// mostFirstReads is the share of reads that may be of pages never seen before.
	mostFirstReads = 0.5
	// fewestModelFrames still behave like a pool, when sampling has shrunk one.
	fewestModelFrames = 32
)

// Recommendation is the size to choose.
type Recommendation struct {
	Point
	// IOPSSaved is against a mount's present size, or for a trace against no cache.
	// It is no gain over the kernel's cache: Verdict has that.
	IOPSSaved float64 `json:"iops_saved"`
	Text      string  `json:"text"`
}

// work is the part of a default volume that the reads take.
func (t Ours) work() float64 {
	return t.IOPS/volumeIOPS + t.BytesPerSecond/volumeBytesPerSecond
}

func (a *analysis) uncached() (t Ours) {
	for _, g := range a.groups {
		t.IOPS += a.perSecond(g.load * float64(g.counts.ReadRequests))
		t.BytesPerSecond += a.perSecond(g.load * float64(g.counts.TotalReads()) * float64(a.sample.PageSize))
	}
	return t
}

// recommend goes by the device's work, not by hits: a prefetched page is a hit
// that still had to be read.
func (a *analysis) recommend(r *Report) *Recommendation {
	points, uncached := r.rising(), a.uncached()
	least, most := math.Inf(1), 0.0
	for _, p := range points {
		least, most = min(least, p.work()), max(most, p.work())
	}
	limit := least + max((1-enough)*(most-least), negligible*uncached.work())
	at := slices.IndexFunc(points, func(p Point) bool { return p.work() <= limit })
	best, last := points[at], points[len(points)-1]

	base := uncached.IOPS
	text := "A size of " + size.Format(best.Bytes)
	if r.Current != nil {
		if base = r.Current.DeviceIOPS; r.Current.Frames == best.Frames {
			text = "The present size of " + size.Format(best.Bytes)
		}
	}
	text += fmt.Sprintf(" brings most of what memory can. It leaves the volume %s read requests %s, and the kernel's cache would leave %s.",
		r.requests(best.Ours.IOPS), r.per(), r.requests(best.Kernel.IOPS))
	if more := best.Ours.IOPS - last.Ours.IOPS; r.inUnit(more) >= 0.5 {
		text += fmt.Sprintf(" %s would save only %s more.", size.Format(last.Bytes), r.requests(more))
	} else if float64(last.PagesHeld) >= a.footprint {
		text += " More memory would save no more."
	} else {
		text += " Sizes above " + size.Format(last.Bytes) + " were not asked about."
	}
	return &Recommendation{best, base - best.DeviceIOPS, text}
}

// judgeData adds the report's notices, and says whether a size can be recommended.
func (a *analysis) judgeData(r *Report) bool {
	notice := func(format string, args ...any) { r.Notices = append(r.Notices, fmt.Sprintf(format, args...)) }
	remedy := "Record a longer trace."
	if a.mount != nil {
		remedy = "Ask again after more load, or record a long trace with mount --trace."
	}
	const mostLeftOut = 0.05
	if lost := a.Gaps.Abbreviated + a.Gaps.Ring; float64(lost) > mostLeftOut*float64(a.script.length+lost) {
		notice("Do not rely on this report: the recording hides %s of the requests, since they are asynchronous (io_submit or io_uring).",
			display.Percent(int64(lost), int64(a.script.length+lost)))
	}
	sampled, first := 0, 0.0
	for _, g := range a.groups {
		if g.load > 0 {
			sampled += len(g.reads)
			first += g.reads.misses(math.Inf(1)) * a.sampleScale()
		}
	}
	if sampled < fewestReads {
		r.Thin = true
		notice("The data is too thin to judge: %s page reads, where %s are the least. %s",
			display.Count(int64(sampled)), display.Count(fewestReads), remedy)
		return false
	}
	if share := first / float64(r.PageReads); share > mostFirstReads {
		r.Thin = true
		notice("The data is too thin to judge large caches: %s of the page reads were the first use of their page, "+
			"which no cache can serve. Over a longer time more memory may help more. %s", percent(min(share, 1)), remedy)
	}
	if smallest := fewestModelFrames * r.Sampling; r.Sampling > 1 && int64(slices.Min(a.Frames)) < smallest {
		notice("Sizes below %s are rough: only 1 page in %d was sampled.", size.Format(smallest*int64(r.PageSize)), r.Sampling)
	}
	if a.surveyed && !a.compressionKnown {
		notice("The files that the recording names cannot be read here, so no compression is counted, although it often brings " +
			"most of the gain. Say with --dir where they are, or give --compression.")
	}
	if a.Nodes > 1 && r.PageWrites == 0 {
		notice("Nothing was written, so no page would be invalidated.")
	}
	return true
}

func percent(ratio float64) string { return fmt.Sprintf("%.1f%%", 100*ratio) }
func rounded(value float64) string { return display.Count(int64(math.Round(value))) }
