package advise

import (
	"bytes"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"

	"github.com/dbcachefs/dbcachefs/internal/text/outfile"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

//go:embed page.html
var pageSource string

// Page is the kind of file that WriteHTML makes, and may replace.
var Page = outfile.Kind{Name: "an earlier report", Matches: func(head []byte) bool {
	head = bytes.ToLower(bytes.TrimLeft(head, "\ufeff \t\r\n"))
	return bytes.HasPrefix(head, []byte("<!doctype html>")) && bytes.Contains(head, []byte("<title>cache size for "))
}}

// WriteHTML writes the report as one page that needs no script and no network.
func (r *Report) WriteHTML(w io.Writer) error {
	// Parsed here, so that a daemon does not carry it.
	page, err := template.New("").Parse(pageSource)
	if err != nil {
		return err
	}
	view := struct {
		*Report
		Summary, Legend, DiskLegend, ModelLegend string
		Sizes, Disks, Models, Usage, Skews       table
		SizeCharts, FitCharts                    []*chart
	}{
		Report: r, Summary: r.summary(), Legend: r.legend(), ModelLegend: r.modelLegend(),
		Sizes: r.sizeTable(), Models: r.modelTable(), Usage: r.fileTable(), Skews: r.skewTable(),
		SizeCharts: r.sizeCharts(), FitCharts: r.fitCharts(),
	}
	if r.Disk != nil {
		view.DiskLegend, view.Disks = r.diskLegend(), r.diskTable()
	}
	return page.Execute(w, view)
}

func (r *Report) sizeCharts() []*chart {
	points := r.rising()
	var sizes []int64
	most := 0.0
	for _, p := range points {
		sizes, most = append(sizes, p.Bytes), max(most, p.Ours.IOPS, p.Kernel.IOPS)
	}
	reads := newChart("Read requests to the volume "+r.per(), sizes, r.inUnit(most), rounded)
	reads.plot("dbcachefs", "main", func(i int) float64 { return r.inUnit(points[i].Ours.IOPS) })
	reads.plot("the kernel's cache", "second", func(i int) float64 { return r.inUnit(points[i].Kernel.IOPS) })
	saved := newChart("Page reads that the volume is spared", sizes, 1, percent)
	saved.plot("dbcachefs", "main", func(i int) float64 { return points[i].Ours.Saved })
	saved.plot("the kernel's cache", "second", func(i int) float64 { return points[i].Kernel.Saved })
	for _, p := range points {
		if label := r.label(p); label != "" {
			reads.mark(p.Bytes, label)
			saved.mark(p.Bytes, label)
		}
	}
	return []*chart{reads, saved}
}

func (r *Report) fitCharts() (charts []*chart) {
	for _, f := range r.Files {
		if f.Fit == nil || f.PageReads == 0 {
			continue
		}
		points := f.Fit.Curve
		var sizes []int64
		for _, p := range points {
			sizes = append(sizes, p.Frames*int64(r.PageSize))
		}
		c := newChart(f.Name+" ("+f.verdict()+")", sizes, 1, percent)
		c.plot("measured", "second", func(i int) float64 { return points[i].Measured })
		c.plot("fitted", "model", func(i int) float64 { return points[i].Fitted })
		charts = append(charts, c)
	}
	return charts
}

// The plotting area within the view box of page.html.
const plotLeft, plotRight, plotTop, plotBottom = 60, 460, 30, 250

// A chart has sizes on a logarithmic axis, and values from zero up.
type chart struct {
	Title                string
	XTicks, YTicks, Tags []spot
	Lines                []line

	sizes  []int64 // rising
	top    float64
	format func(float64) string
}

type line struct {
	Name, Style string
	Spots       []spot
}

// A spot is a labelled place in the view box.
type spot struct {
	X, Y  int
	Label string
}

func newChart(title string, sizes []int64, most float64, format func(float64) string) *chart {
	const yTicks, xTicks = 5, 6
	c := &chart{Title: title, sizes: sizes, top: yTicks * roundUp(most/yTicks), format: format}
	if most == 1 {
		c.top = 1
	}
	for i := range yTicks + 1 {
		value := c.top * float64(i) / yTicks
		c.YTicks = append(c.YTicks, spot{plotLeft, c.y(value), format(value)})
	}
	first, last := sizes[0], sizes[len(sizes)-1]
	doublings := math.Log2(float64(last) / float64(first))
	for tick := first; ; tick <<= int(doublings/xTicks) + 1 {
		c.XTicks = append(c.XTicks, spot{c.x(tick), plotBottom, size.Format(tick)})
		if tick > last>>(int(doublings/xTicks)+1) {
			return c
		}
	}
}

// roundUp returns the least of 1, 2, 5, 10, 20 ... that is not below value.
func roundUp(value float64) float64 {
	for power := 1.0; ; power *= 10 {
		for _, digit := range [...]float64{1, 2, 5} {
			if digit*power >= value {
				return digit * power
			}
		}
	}
}

func (c *chart) x(bytes int64) int {
	first, last := float64(c.sizes[0]), float64(c.sizes[len(c.sizes)-1])
	if first == last {
		return (plotLeft + plotRight) / 2
	}
	return plotLeft + int((plotRight-plotLeft)*math.Log(float64(bytes)/first)/math.Log(last/first))
}

func (c *chart) y(value float64) int {
	return plotBottom - int(math.Round((plotBottom-plotTop)*value/c.top))
}

func (c *chart) plot(name, style string, value func(i int) float64) {
	l := line{Name: name, Style: style}
	for i, bytes := range c.sizes {
		l.Spots = append(l.Spots, spot{c.x(bytes), c.y(value(i)), fmt.Sprintf("%s at %s: %s", name, size.Format(bytes), c.format(value(i)))})
	}
	c.Lines = append(c.Lines, l)
}

// mark draws a rule at a size. Each label has a line of its own, so none collide.
func (c *chart) mark(bytes int64, label string) {
	const lineHeight = 13
	c.Tags = append(c.Tags, spot{c.x(bytes), plotTop - 5 - lineHeight*len(c.Tags), label})
}
