package advise

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// textWidth is where paragraphs wrap.
const textWidth = 100

// A table has its heading in the first row. Its last column is text, and the
// others are numbers.
type table [][]string

// Text is the report for a terminal.
func (r *Report) Text() string {
	parts := []string{wrap(r.Source + ": " + r.summary())}
	if len(r.Files) > 0 {
		parts = append(parts, r.fileTable().String())
	}
	if skews := r.skewTable(); len(skews) > 1 {
		parts = append(parts, skews.String())
	}
	parts = append(parts, r.sizeTable().String(), wrap(r.legend()))
	if r.Disk != nil {
		parts = append(parts, wrap(r.Disk.Legend()), r.Disk.Table().String())
	}
	for _, notice := range r.Notices {
		parts = append(parts, wrap(notice))
	}
	if r.Recommendation != nil {
		parts = append(parts, wrap(r.Recommendation.Text))
	}
	return strings.Join(parts, "\n")
}

func (r *Report) bytes(pages int64) string { return size.Format(pages * int64(r.PageSize)) }

func (r *Report) summary() string {
	text := fmt.Sprintf("%s page reads and %s page writes on %s of data, in pages of %s",
		display.Count(r.PageReads), display.Count(r.PageWrites), r.bytes(r.DistinctPages), r.bytes(1))
	if r.Seconds > 0 {
		text += fmt.Sprintf(", in the last %v", time.Duration(math.Ceil(r.Seconds))*time.Second)
	}
	if r.Sampling > 1 {
		text += fmt.Sprintf(" (1 page in %d sampled)", r.Sampling)
	}
	return text + "."
}

func (r *Report) legend() string {
	text := "HITS is with the defaults and counts prefetched pages. LRU is plain LRU without prefetch, " +
		"and MODEL predicts that from the files' separate fits. IOPS are device reads at " + rounded(r.Rate) + " read requests a second"
	if r.Current == nil {
		text += " (a trace has no clock: set --rate)"
	}
	text += "."
	if r.Compression > 1 {
		text += fmt.Sprintf(" HOLDS, HITS and IOPS count pages compressed %.1f times.", r.Compression)
	}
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
	t := table{{"READS", "WRITES", "USED", "SEQUENTIAL", "RE-REFERENCE", "RANDOM", "HITS", "FILE"}}
	for _, f := range r.Files {
		row := []string{display.Count(f.PageReads), display.Count(f.PageWrites), r.bytes(f.DistinctPages)}
		for _, share := range []float64{f.Sequential, f.Rereference, f.Random, f.HitRatio} {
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

func (r *Report) sizeTable() table {
	t := make(table, 1+len(r.Curve))
	column := func(heading string, cell func(Point) string) {
		t[0] = append(t[0], heading)
		for i, p := range r.rising() {
			t[i+1] = append(t[i+1], cell(p))
		}
	}
	column("CACHE", func(p Point) string { return size.Format(p.Bytes) })
	column("FRAMES", func(p Point) string { return display.Count(int64(p.Frames)) })
	if r.Compression > 1 {
		column("HOLDS", func(p Point) string { return r.bytes(p.PagesHeld) })
	}
	column("HITS", func(p Point) string { return percent(p.HitRatio) })
	column("LRU", func(p Point) string { return percent(p.LRUHitRatio) })
	column("MODEL", func(p Point) string { return percent(p.ModelHitRatio) })
	if r.Nodes > 1 {
		column("LOST", func(p Point) string { return percent(max(p.InvalidationLoss, 0)) })
	}
	column("IOPS", func(p Point) string { return rounded(p.DeviceIOPS) })
	column("READ/s", func(p Point) string { return size.Format(int64(p.DeviceBytesPerSecond)) })
	column("", r.remark)
	return t
}

func (r *Report) remark(p Point) string {
	var remarks []string
	if r.Current != nil && r.Current.Frames == p.Frames {
		remarks = append(remarks, "present")
	}
	if r.Recommendation != nil && r.Recommendation.Frames == p.Frames {
		remarks = append(remarks, "recommended")
	}
	return strings.Join(remarks, ", ")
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

func wrap(paragraph string) string {
	var out strings.Builder
	column := 0
	for word := range strings.SplitSeq(paragraph, " ") {
		if column > 0 && column+1+len(word) > textWidth {
			out.WriteByte('\n')
			column = 0
		} else if column > 0 {
			out.WriteByte(' ')
			column++
		}
		out.WriteString(word)
		column += len(word)
	}
	return out.String() + "\n"
}
