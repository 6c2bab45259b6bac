package main

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	none     = "–"
	unpaired = "†"
)

func (res *results) markdown() string {
	rows := res.rows()
	where := func(keep func(row) bool) []row {
		return slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return !keep(r) })
	}
	text := "# Benchmark results\n\n" + res.conditions() +
		summaryTable(rows).section("Summary") +
		figuresTable(where(func(r row) bool { return r.Throttled })).
			section(fmt.Sprintf("Reads throttled to %d IOPS and %d MiB/s", throttleIOPS, throttleBytes/mib)) +
		figuresTable(where(func(r row) bool { return !r.Throttled })).section("Unthrottled") +
		requestsTable(where(func(r row) bool { return !r.Throttled && r.workload.countRequests })).section("FUSE requests in one transaction") +
		res.dataTable().section("Data")
	if strings.Contains(text, unpaired) {
		text += "\n" + unpaired + " Divided by the median of runs made at another time.\n"
	}
	return text
}

func (res *results) conditions() string {
	var lines []string
	for _, r := range res.Runs {
		b := res.Batches[r.Batch]
		line := fmt.Sprintf("- %s; commit %s; cgroup of %d MiB; warm-up %v, unthrottled %v, settling %v, throttled %v\n",
			b.Machine, cmp.Or(b.Commit, "unknown"), res.Memory/mib, b.Warmup, b.Unthrottled, b.Settle, b.Throttled)
		if !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "")
}

func figuresTable(rows []row) (t table) {
	t.head = []string{
		"Workload", "Side", "Rounds", "Op/s", "Ratio (range)", "p99 ms", "Scan MiB/s",
		"Reads/op", "Ratio", "Read KiB/op", "Writes/op", "Written KiB/op", "CPU µs/op", "Peak MiB",
	}
	t.textColumns = 2
	for i, r := range rows {
		title := r.workload.title
		if i > 0 && rows[i-1].workload == r.workload {
			title = ""
		}
		of := func(m metric) string { return digits(m.median(r.runs)) }
		scan := of(scanSpeed)
		if scan == "0" {
			scan = none
		} else if len(r.peers) > 0 {
			scan += " (" + ratioCell(r, scanSpeed, false) + ")"
		}
		t.add(title, r.Side, strconv.Itoa(len(r.runs)), of(throughput), ratioCell(r, throughput, true),
			of(func(f figures) float64 { return f.P99Millis }), scan,
			of(deviceReads), ratioCell(r, deviceReads, false),
			of(bytesRead),
			of(func(f figures) float64 { return f.Writes }),
			of(func(f figures) float64 { return f.WriteKiB }),
			of(func(f figures) float64 { return f.CPUMicros }),
			of(func(f figures) float64 { return f.PeakMiB }))
	}
	return t
}

func ratioCell(r row, m metric, withRange bool) string {
	ratios, paired := r.ratios(m)
	if len(ratios) == 0 {
		return none
	}
	cell := fmt.Sprintf("**%.2f**", median(ratios))
	if withRange && len(ratios) > 1 {
		cell += fmt.Sprintf(" (%.2f–%.2f)", slices.Min(ratios), slices.Max(ratios))
	}
	if !paired {
		cell += unpaired
	}
	return cell
}

func requestsTable(rows []row) (t table) {
	const rare = 0.01
	t.head = []string{"Workload", "Side", "By kind", "All"}
	t.textColumns = 3
	for _, r := range rows {
		if r.runs[0].Stats == nil {
			continue
		}
		var all float64
		var kinds []string
		for _, kind := range slices.Sorted(maps.Keys(r.runs[0].Requests)) {
			n := metric(func(f figures) float64 { return f.Requests[kind] }).median(r.runs)
			all += n
			if n >= rare {
				kinds = append(kinds, kind+" "+digits(n))
			}
		}
		t.add(r.workload.title, r.Side, strings.Join(kinds, ", "), digits(all))
	}
	return t
}

func (res *results) dataTable() (t table) {
	t.head = []string{"Set", "MiB", "Times the memory", "Page KiB", "A page compresses by", "--cache-size MiB"}
	t.textColumns = 1
	for _, name := range slices.Sorted(maps.Keys(res.Data)) {
		m := res.Data[name]
		t.add(name, digits(float64(m.Bytes)/mib), fmt.Sprintf("%.1f", float64(m.Bytes)/float64(res.Memory)),
			strconv.Itoa(m.PageSize/1024), fmt.Sprintf("%.2f", m.Ratio), digits(float64(m.CacheSize)/mib))
	}
	return t
}

// digits shows three significant digits, but all of the whole part and at most
// four decimals.
func digits(v float64) string {
	if v < 0.00005 {
		return "0"
	}
	text := strconv.FormatFloat(v, 'f', min(4, max(0, 2-int(math.Floor(math.Log10(v))))), 64)
	if !strings.Contains(text, ".") {
		for at := len(text) - 3; at > 0; at -= 3 {
			text = text[:at] + "," + text[at:]
		}
	}
	return text
}

type table struct {
	head        []string
	textColumns int // the rest hold numbers, and align right
	lines       []string
}

func tableLine(cells []string) string { return "| " + strings.Join(cells, " | ") + " |\n" }

func (t *table) add(cells ...string) { t.lines = append(t.lines, tableLine(cells)) }

func (t table) section(title string) string {
	if len(t.lines) == 0 {
		return ""
	}
	rule := strings.Repeat("|---", t.textColumns) + strings.Repeat("|--:", len(t.head)-t.textColumns) + "|\n"
	return "\n## " + title + "\n\n" + tableLine(t.head) + rule + strings.Join(t.lines, "")
}
