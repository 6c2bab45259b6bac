package top

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/width"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// A Snapshot is a mount's statistics at one moment.
type Snapshot struct {
	Time  time.Time
	Mount report.Mount
	Files []report.File
	// Relations has the database's own names for files, by their path.
	Relations map[string]string
}

type row struct {
	report.File
	activity report.Activity // between the two snapshots
}

// orders are the sort keys, by the letter that selects each.
var orders = map[byte]func(a, b row) int{
	'p': func(a, b row) int { return cmp.Compare(b.ResidentPages, a.ResidentPages) },
	'r': func(a, b row) int { return cmp.Compare(b.activity.BackingReads, a.activity.BackingReads) },
	'w': func(a, b row) int { return cmp.Compare(b.activity.BackingWrites, a.activity.BackingWrites) },
	'n': func(a, b row) int { return cmp.Compare(a.Path, b.Path) },
}

// A view shows the activity between two snapshots, or totals if before is zero.
type view struct {
	title       string
	before, now Snapshot
	order       byte
	wholeNames  bool // they may run past the last column
	pathCells   int  // the width of the paths that have a relation
}

func (v *view) advance(next Snapshot) { v.before, v.now = v.now, next }

func (v *view) totals() bool { return v.before.Time.IsZero() }

func (v *view) rate(n int64) string {
	if !v.totals() {
		n = int64(math.Round(float64(n) / v.now.Time.Sub(v.before.Time).Seconds()))
	}
	return display.Count(n)
}

func (v *view) rows() []row {
	earlier := map[string]report.Counters{}
	for _, f := range v.before.Files {
		earlier[f.Path] = f.Counters
	}
	var rows []row
	for _, f := range v.now.Files {
		before, known := earlier[f.Path]
		if !known && !v.totals() {
			before = f.Counters // it may have been busy long before it was listed
		}
		rows = append(rows, row{f, f.Activity().Since(before.Activity())})
	}
	slices.SortFunc(rows, func(a, b row) int {
		return cmp.Or(orders[v.order](a, b), orders['p'](a, b), orders['n'](a, b))
	})
	return rows
}

// headerLines come before the first file.
const headerLines = 7

// lines draws at most height lines of at most columns cells.
func (v *view) lines(columns, height int) []string {
	m, all := v.now.Mount, v.now.Mount.Activity().Since(v.before.Mount.Activity())
	per, period := "/s", "now"
	if v.totals() {
		per, period = "", "in all"
	}
	bytes := func(pages int64) string { return size.Format(pages * int64(m.PageSize)) }
	title := display.Name(v.title)
	if !v.wholeNames {
		title = tail(title, columns)
	}
	lines := []string{
		title,
		volumeLine(period, all, func(n int64) string { return v.rate(n) + per }),
		volumeLine("last "+display.Period(m.Recent.Seconds), m.Recent, display.Count),
		fmt.Sprintf("%s hits of %s page reads%s, %s volume writes%s", hitRatio(all), v.rate(all.PageReads()), per, v.rate(all.BackingWrites), per),
		fmt.Sprintf("%s cache, %s resident (%s compressed), %s dirty",
			size.Format(m.CacheSize), bytes(m.ResidentPages), bytes(m.CompressedPages), bytes(m.DirtyPages)),
		v.diskLine(per),
	}
	v.pathCells = 0
	for path := range v.now.Relations {
		v.pathCells = max(v.pathCells, cells(display.Name(path)))
	}
	table := [][]string{{"PAGES", "ZIP", "HIT", "READS" + per, "WRITES" + per, "PATTERN", "POLICY", "HINTS", v.named("FILE", "RELATION")}}
	rows := v.rows()
	for _, r := range rows[:max(0, min(len(rows), height-headerLines))] {
		table = append(table, []string{
			display.Count(r.ResidentPages), display.Count(r.CompressedPages), hitRatio(r.activity),
			v.rate(r.activity.BackingReads), v.rate(r.activity.BackingWrites), r.Pattern, r.Policy, hints(r.File),
			v.named(cmp.Or(display.Name(r.Path), "(deleted)"), display.Name(v.now.Relations[r.Path])),
		})
	}
	if v.wholeNames {
		return append(lines, alignWhole(table, columns)...)
	}
	least := minPathCells
	if v.pathCells > 0 {
		least = minRelationCells
	}
	lines = append(lines, align(table, columns, least, tail)...)
	for i, line := range lines {
		for cells(line) > columns {
			_, n := utf8.DecodeLastRuneInString(line)
			line = line[:len(line)-n]
		}
		lines[i] = line
	}
	return lines[:min(len(lines), height)]
}

func volumeLine(period string, a report.Activity, count func(int64) string) string {
	line := fmt.Sprintf("%s: %s volume reads", period, count(a.BackingReads))
	if a.KernelReads > 0 {
		line += fmt.Sprintf(", kernel's LRU ~%s: %s", count(a.KernelReads), against(a))
	}
	return line
}

// named puts a relation after its file. The two share the last column, so that
// on a narrow terminal the path goes first.
func (v *view) named(path, relation string) string {
	if relation == "" || v.pathCells == 0 {
		return path
	}
	return path + strings.Repeat(" ", max(0, v.pathCells-cells(path))+2) + relation
}

// numericColumns lead the table and are set flush right.
const numericColumns = 5

// On a narrow terminal these columns go, in this order, until the last has its least width.
var expendable = [...]int{6, 1, 5, 7, 4} // POLICY, ZIP, PATTERN, HINTS, WRITES

// Enough for base/5/16396.1, and for shop.public.order_lines_pkey.
const minPathCells, minRelationCells = 14, 32

// alignWhole gives up columns to make room for the longest name, and cuts none.
func alignWhole(table [][]string, columns int) []string {
	longest := 0
	for _, fields := range table {
		longest = max(longest, cells(fields[len(fields)-1]))
	}
	return align(table, columns, longest, func(name string, _ int) string { return name })
}

// align pads the table's columns, and has fit shorten the last one, a path.
func align(table [][]string, columns, least int, fit func(name string, room int) string) []string {
	last := len(table[0]) - 1
	widths := make([]int, last)
	for _, fields := range table {
		for i := range widths {
			widths[i] = max(widths[i], len(fields[i]))
		}
	}
	const gap = 2
	room := columns
	for _, w := range widths {
		room -= w + gap
	}
	for _, i := range expendable {
		if room < least {
			room, widths[i] = room+widths[i]+gap, 0
		}
	}
	var lines []string
	for _, fields := range table {
		var line strings.Builder
		for i, w := range widths {
			if w == 0 {
				continue
			}
			if i >= numericColumns {
				w = -w
			}
			fmt.Fprintf(&line, "%*s%*s", w, fields[i], gap, "")
		}
		lines = append(lines, line.String()+fit(fields[last], room))
	}
	return lines
}

func tail(text string, room int) string {
	excess := cells(text) - room
	if excess <= 0 {
		return text
	}
	for excess >= 0 && text != "" { // one cell more, for the ellipsis
		_, n := utf8.DecodeRuneInString(text)
		text, excess = text[n:], excess-cells(text[:n])
	}
	return "…" + text
}

// cells is the width of text on a terminal.
func cells(text string) int {
	n := 0
	for _, r := range text {
		n++
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n++
		}
	}
	return n
}
