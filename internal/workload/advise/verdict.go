package advise

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// A cause is named if it brings this share of the gain.
const leastCause = 0.2

// Verdict compares dbcachefs with the kernel's cache in the same memory: at a mount's
// present size unless others were asked about, and else where the gain is largest.
type Verdict struct {
	Gain  bool  `json:"gain"`
	Bytes int64 `json:"bytes"` // the size that the ratios are for
	// RequestRatio is our read requests for each of the kernel's. UncompressedRatio is
	// the same without compression.
	RequestRatio      float64 `json:"request_ratio"`
	UncompressedRatio float64 `json:"uncompressed_request_ratio"`
	Text              string  `json:"text"`
}

// ratio is 1 where neither cache reads anything to speak of.
func (s Settled) ratio() float64 {
	if s.Kernel.IOPS == 0 {
		return 1
	}
	return s.Ours.IOPS / s.Kernel.IOPS
}

// fits says that the kernel's cache holds all the data, or all that is read again and again.
func (a *analysis) fits(p Point) bool {
	const nearlyAll = 0.999
	return float64(p.Frames) >= a.footprint || p.Kernel.Saved >= nearlyAll
}

func (a *analysis) gains(p Point) bool { return !a.fits(p) && p.ratio() <= 1-report.GainMargin }

// judge takes the sizes in rising order.
func (a *analysis) judge(points []Point) (*Verdict, error) {
	best := points[0]
	for _, p := range points {
		saved := func(p Point) float64 { return p.Kernel.IOPS - p.Ours.IOPS }
		if a.gains(p) && (!a.gains(best) || saved(p) > saved(best)) {
			best = p
		}
	}
	plain := *a
	plain.Compression = 1
	if err := plain.replayAll([]int{best.Frames}); err != nil {
		return nil, err
	}
	uncompressed := plain.point(best.Frames).Settled
	v := &Verdict{Gain: a.gains(best), Bytes: best.Bytes, RequestRatio: best.ratio(), UncompressedRatio: uncompressed.ratio()}
	if v.Gain {
		v.Text = a.tellGain(points, best, uncompressed)
	} else {
		v.Text = a.tellNoGain(points)
	}
	return v, nil
}

func (a *analysis) tellGain(points []Point, best Point, uncompressed Settled) string {
	gaining := slices.DeleteFunc(slices.Clone(points), func(p Point) bool { return !a.gains(p) })
	span := slices.DeleteFunc(slices.Clone(points), func(p Point) bool {
		return p.Frames < gaining[0].Frames || p.Frames > gaining[len(gaining)-1].Frames
	})
	least, most := 1.0, 0.0
	for _, p := range span {
		least, most = min(least, 1-p.ratio()), max(most, 1-p.ratio())
	}
	amount := fmt.Sprintf("%.0f%%", 100*most)
	if least < report.GainMargin {
		amount = "up to " + amount
	} else if math.Round(100*least) < math.Round(100*most) {
		amount = fmt.Sprintf("%.0f%% to %s", 100*least, amount)
	}
	text := fmt.Sprintf("With %s, dbcachefs would send %s fewer read requests to the volume than the kernel's cache in the same memory, because %s",
		sizesOf(span), amount, a.causes(best.Settled, uncompressed))
	if at := slices.IndexFunc(points, a.fits); at >= 0 {
		text += "; with " + size.Format(points[at].Bytes) + " the data fits, and there is no gain"
	}
	if text += "."; a.Compression > 1 && uncompressed.ratio()-best.ratio() >= report.GainMargin {
		text += fmt.Sprintf(" Compression takes processor time: with %s it makes %s requests, where without it there would be %s.",
			size.Format(best.Bytes), display.Change(best.ratio(), 1), display.Change(uncompressed.ratio(), 1))
	}
	return text
}

// causes divides the saved requests. Without compression, those that go with fewer
// bytes come from the choice of pages, and the rest from larger requests.
func (a *analysis) causes(s, uncompressed Settled) string {
	all := s.Kernel.IOPS - s.Ours.IOPS
	byCompression := min(uncompressed.Ours.IOPS-s.Ours.IOPS, all)
	byChoice := min(all-byCompression, s.Kernel.IOPS*max(0, 1-uncompressed.Ours.BytesPerSecond/s.Kernel.BytesPerSecond))
	var causes []string
	name := func(saved float64, cause string) {
		if saved >= leastCause*all {
			causes = append(causes, cause)
		}
	}
	name(byCompression, fmt.Sprintf("the pages compress %.1f times", a.Compression))
	name(byChoice, "it keeps more of the pages that are read again")
	name(all-byCompression-byChoice, "it reads scans in larger pieces (in bytes, the volume supplies "+
		display.Change(s.Ours.BytesPerSecond, s.Kernel.BytesPerSecond)+")")
	return strings.Join(causes, ", and ")
}

func (a *analysis) tellNoGain(points []Point) string {
	tight := slices.DeleteFunc(slices.Clone(points), a.fits)
	if len(tight) == 0 {
		return fmt.Sprintf("Expect no gain: the data fits in %s, where the kernel's cache holds it too.", size.Format(points[0].Bytes))
	}
	least := math.Inf(1)
	for _, p := range tight {
		least = min(least, p.ratio())
	}
	comparison := "about as many read requests to the volume as"
	if least >= 1+report.GainMargin {
		comparison = display.Change(least, 1) + " read requests to the volume than"
	}
	compression := "they do not compress enough"
	if !a.compressionKnown {
		compression = "no compression is counted"
	}
	return fmt.Sprintf("Expect no gain: with %s, dbcachefs would send %s the kernel's cache in the same memory, "+
		"because there are no better pages to keep, and %s.", sizesOf(tight), comparison, compression)
}

func sizesOf(rising []Point) string {
	first, last := size.Format(rising[0].Bytes), size.Format(rising[len(rising)-1].Bytes)
	if first == last {
		return "a cache of " + first
	}
	return "a cache of " + first + " to " + last
}
