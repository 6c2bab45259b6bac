package advise

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// A table has its heading in the first row. Its last column is text, and the
// others are numbers.
type table [][]string

// Text is the report for a terminal.
func (r *Report) Text() string {
	var parts []string
	paragraph := func(text string) { parts = append(parts, display.Wrap(text, "")) }
	if r.Verdict != nil {
		paragraph(r.Verdict.Text)
	}
	for _, notice := range r.Notices {
		paragraph(notice)
	}
	parts = append(parts, r.sizeTable().String())
	paragraph(r.legend())
	if r.Disk != nil {
		paragraph(r.diskLegend())
		parts = append(parts, r.diskTable().String())
	}
	if len(r.Loads) > 0 || r.Nodes > 1 {
		paragraph(r.modelLegend())
		parts = append(parts, r.modelTable().String())
	}
	if paragraph(r.Source + ": " + r.summary()); len(r.Files) > 0 {
		parts = append(parts, r.fileTable().String())
	}
	if skews := r.skewTable(); len(skews) > 1 {
		parts = append(parts, skews.String())
	}
	if r.Recommendation != nil {
		paragraph(r.Recommendation.Text)
	}
	return strings.Join(parts, "\n")
}

// inUnit turns a rate into the report's unit, which per names. Without a clock that is no time.
func (r *Report) inUnit(perSecond float64) float64 {
	if r.RateKnown {
		return perSecond
	}
	return perSecond * 1000 / r.Rate
}

func (r *Report) per() string {
	if r.RateKnown {
		return "a second"
	}
	return "for each 1,000 reads"
}

// requests keeps a decimal for a small rate.
func (r *Report) requests(perSecond float64) string {
	if n := r.inUnit(perSecond); n > 0 && n < 10 {
		return fmt.Sprintf("%.1f", n)
	}
	return rounded(r.inUnit(perSecond))
}

func (r *Report) bytes(pages int64) string { return size.Format(pages * int64(r.PageSize)) }

func (r *Report) summary() string {
	text := fmt.Sprintf("%s page reads and %s page writes on %s of data, in pages of %s",
		display.Count(r.PageReads), display.Count(r.PageWrites), r.bytes(r.DistinctPages), r.bytes(1))
	if r.Seconds > 0 {
		text += fmt.Sprintf(", over %v", time.Duration(math.Ceil(r.Seconds))*time.Second)
	}
	if r.Sampling > 1 {
		text += fmt.Sprintf(" (1 page in %d sampled)", r.Sampling)
	}
	return text + "."
}

func (r *Report) legend() string {
	text := "OURS is dbcachefs, and KERNEL is Linux's LRU cache in the same memory, both once they have filled. " +
		"SAVED is the share of the page reads that the volume is spared; a page that was read ahead is not. REQUESTS are the volume's reads " + r.per()
	if r.RateKnown {
		text += ", while the database makes " + rounded(r.Rate) + "."
	} else {
		text += " of the database, as the recording has no times."
	}
	if r.Compression > 1 {
		text += fmt.Sprintf(" OURS counts pages compressed %.1f times.", r.Compression)
	}
	return text
}

func (r *Report) diskLegend() string {
	return fmt.Sprintf("With --disk-cache on a fast local disk, beside a cache of %s, which alone leaves %s requests:",
		size.Format(r.Disk.Beside.Bytes), r.requests(r.Disk.Beside.Ours.IOPS))
}

func (r *Report) diskTable() table {
	t, beside := table{{"DISK", "REQUESTS", "SAVED", ""}}, r.Disk.Beside
	for _, p := range r.Disk.Curve {
		saved := p.IOPSSaved / max(beside.DeviceIOPS, math.SmallestNonzeroFloat64)
		t = append(t, []string{size.Format(p.Bytes), r.requests((1 - saved) * beside.Ours.IOPS), percent(saved), ""})
	}
	return t
}

func (r *Report) modelLegend() string {
	text := "LRU is the hit ratio of plain LRU from an empty cache, and MODEL predicts that from the files' separate fits. " +
		"Trust a forecast less where they differ."
	for _, load := range r.Loads {
		text += fmt.Sprintf(" The load on %s is scaled by %v.", display.Name(load.Pattern), load.Factor)
	}
	if r.Nodes > 1 {
		text += fmt.Sprintf(" All is for one of %d hosts that share the data; LOST is the reads that miss "+
			"under LRU because another host wrote the page. This is a forecast only: a mount has one host.", r.Nodes)
	}
	return text
}

func (r *Report) fileTable() table {
	t := table{{"READS", "WRITES", "USED", "SEQUENTIAL", "RE-REFERENCE", "RANDOM", "FILE"}}
	for _, f := range r.Files {
		row := []string{display.Count(f.PageReads), display.Count(f.PageWrites), r.bytes(f.DistinctPages)}
		for _, share := range []float64{f.Sequential, f.Rereference, f.Random} {
			if f.PageReads == 0 {
				row = append(row, "-")
			} else {
				row = append(row, percent(share))
			}
		}
		if f.Load != 1 {
			f.Name += fmt.Sprintf(" (load x%v)", f.Load)
		}
		t = append(t, append(row, f.Name))
	}
	return t
}

func (r *Report) skewTable() table {
	t := table{{"RANDOM USE", "GOES TO", "UPDATES", "FILE"}}
	for _, f := range r.Files {
		if f.Fit == nil || f.PageReads == 0 {
			continue
		}
		label := f.Name + " (" + f.verdict() + ")"
		for _, p := range f.Fit.Partitions {
			t = append(t, []string{percent(p.Share), r.extent(f, p), percent(p.UpdateProbability), label})
			label = ""
		}
	}
	return t
}

// extent gives no figure for pages that hardly ever came back: any large one fits.
func (r *Report) extent(f File, p Partition) string {
	const mostUnseen = 20
	if p.Pages > mostUnseen*f.DistinctPages {
		return "new pages"
	}
	return r.bytes(p.Pages)
}

func (f File) verdict() string {
	text := fmt.Sprintf("fit off by %.1f points", 100*f.Fit.Error)
	if !f.Modelled {
		text += "; measured curve used"
	}
	return text
}

// A column has a cell for each size.
type column struct {
	heading string
	cell    func(Point) string
}

func (r *Report) bySize(columns ...column) table {
	t := table{{"CACHE"}}
	for _, p := range r.rising() {
		t = append(t, []string{size.Format(p.Bytes)})
	}
	for _, c := range columns {
		t[0] = append(t[0], c.heading)
		for i, p := range r.rising() {
			t[i+1] = append(t[i+1], c.cell(p))
		}
	}
	return t
}

func (r *Report) sizeTable() table {
	return r.bySize(
		column{"FRAMES", func(p Point) string { return display.Count(int64(p.Frames)) }},
		column{"SAVED: OURS", func(p Point) string { return percent(p.Ours.Saved) }},
		column{"KERNEL", func(p Point) string { return percent(p.Kernel.Saved) }},
		column{"REQUESTS: OURS", func(p Point) string { return r.requests(p.Ours.IOPS) }},
		column{"KERNEL", func(p Point) string { return r.requests(p.Kernel.IOPS) }},
		column{"", r.label})
}

func (r *Report) modelTable() table {
	columns := []column{
		{"LRU", func(p Point) string { return percent(p.LRUHitRatio) }},
		{"MODEL", func(p Point) string { return percent(p.ModelHitRatio) }},
	}
	if r.Nodes > 1 {
		columns = append(columns, column{"LOST", func(p Point) string { return percent(max(p.InvalidationLoss, 0)) }})
	}
	return r.bySize(append(columns, column{"", func(Point) string { return "" }})...)
}

func (r *Report) label(p Point) string {
	var labels []string
	if r.Current != nil && r.Current.Frames == p.Frames {
		labels = append(labels, "present")
	}
	if r.Recommendation != nil && r.Recommendation.Frames == p.Frames {
		labels = append(labels, "recommended")
	}
	return strings.Join(labels, ", ")
}

func (t table) String() string {
	widths := make([]int, len(t[0])-1)
	for _, row := range t {
		for i := range widths {
			widths[i] = max(widths[i], len(row[i]))
		}
	}
	var out strings.Builder
	for _, row := range t {
		line := ""
		for i, width := range widths {
			line += fmt.Sprintf("%*s  ", width, row[i])
		}
		out.WriteString(strings.TrimRight(line+row[len(widths)], " ") + "\n")
	}
	return out.String()
}
