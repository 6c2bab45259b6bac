package main

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// The chart's layout, in pixels.
const (
	labelWidth = 230
	panelWidth = 340
	panelInset = 44 // room for a figure beyond the longest bar
	chartTop   = 86
	barPitch   = 15
	groupGap   = 12
)

// These colours, one for each of comparedSides, stay apart for colour-blind readers.
var sideColours = []string{"#e69f00", "#cc79a7", "#56b4e9", "#0072b2", "#009e73"}

type svg struct{ strings.Builder }

func (s *svg) text(x, y float64, attributes, text string) {
	fmt.Fprintf(s, "<text x=\"%.1f\" y=\"%.1f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(text))
}

func (s *svg) box(x, y, width, height float64, colour string) {
	fmt.Fprintf(s, "<rect x=\"%.1f\" y=\"%.1f\" width=\"%.1f\" height=\"%.1f\" fill=%q/>\n", x, y, width, height, colour)
}

// chart draws throughput against the kernel's. The scale is logarithmic and
// the bars start at 1, so that a loss is as long as a win by the same factor.
func (res *results) chart() string {
	ratioOf := func(r row) float64 { return res.ratio(r.rowKey, basePeer, throughput) }
	rows := slices.DeleteFunc(slices.Clone(res.Rows), func(r row) bool { return math.IsNaN(ratioOf(r)) || r.workload().group == requestPath })
	colourOf := func(r row) string { return sideColours[slices.Index(comparedSides, r.Side)] }
	low, high := -1.0, 1.0 // powers of two
	for _, r := range rows {
		power := math.Log2(ratioOf(r))
		low, high = min(low, math.Floor(power)), max(high, math.Ceil(power))
	}
	x := func(throttled bool, ratio float64) float64 {
		at := labelWidth + panelInset + (math.Log2(ratio)-low)/(high-low)*(panelWidth-2*panelInset)
		if !throttled {
			at += panelWidth
		}
		return at
	}

	var bars svg
	y := float64(chartTop + groupGap/2)
	for _, w := range workloads {
		own := slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return r.workload() != w })
		if len(own) == 0 {
			continue
		}
		ownSides := slices.DeleteFunc(slices.Clone(comparedSides), func(side string) bool {
			return !slices.ContainsFunc(own, func(r row) bool { return r.Side == side })
		})
		height := float64(len(ownSides) * barPitch)
		bars.text(labelWidth-6, y+height/2+4, `text-anchor="end"`, w.title)
		for _, r := range own {
			ratio, top := ratioOf(r), y+float64(slices.Index(ownSides, r.Side)*barPitch)
			from, to := x(r.Throttled, 1), x(r.Throttled, ratio)
			bars.box(min(from, to), top+1, max(1, math.Abs(to-from)), barPitch-2, colourOf(r))
			if figure := fmt.Sprintf("%.2f", ratio); ratio < 1 {
				bars.text(to-4, top+11.5, `text-anchor="end" font-size="11"`, figure)
			} else {
				bars.text(to+4, top+11.5, `font-size="11"`, figure)
			}
		}
		y += height + groupGap
	}

	var out svg
	width, height := float64(labelWidth+2*panelWidth), y+28
	fmt.Fprintf(&out, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0[1]f" height="%.0[2]f" viewBox="0 0 %.0[1]f %.0[2]f" `+
		`font-family="sans-serif" font-size="12" fill="#222">`+"\n", width, height)
	out.box(0, 0, width, height, "#fff")
	out.text(16, 26, `font-size="15" font-weight="bold"`, "Throughput as a multiple of the kernel page cache's, at equal memory")
	left := 16.0
	for _, side := range res.sides(comparedSides...) {
		out.box(left, 39, 11, 11, colourOf(side))
		out.text(left+16, 49, "", side.Label)
		left += 36 + 7*float64(len(side.Label))
	}
	for _, throttled := range []bool{true, false} {
		title := "Unthrottled"
		if throttled {
			title = throttledTitle
		}
		out.text(x(throttled, math.Exp2((low+high)/2)), chartTop-10, `text-anchor="middle" font-weight="bold"`, title)
		for power := low; power <= high; power++ {
			colour, label := "#e4e4e4", fmt.Sprintf("%g×", math.Exp2(power))
			if power == 0 {
				colour = "#555"
			} else if power < 0 {
				label = fmt.Sprintf("1/%g", math.Exp2(-power))
			}
			at := x(throttled, math.Exp2(power))
			out.box(at-0.5, chartTop, 1, y-chartTop, colour)
			out.text(at, y+15, `text-anchor="middle" font-size="11"`, label)
		}
	}
	return out.String() + bars.String() + "</svg>\n"
}
