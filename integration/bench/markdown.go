package main

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const none = "–"

var throttledTitle = fmt.Sprintf("Cloud volume: %d IOPS, %d MiB/s", rig.CloudVolume.RequestsPerSecond, rig.CloudVolume.BytesPerSecond/mib)

func (res *results) markdown() string {
	return "# Benchmark results\n\n" + res.conditions() + res.summaries() +
		res.figuresTable(true).section(throttledTitle) +
		res.figuresTable(false).section("Unthrottled") +
		res.requestsTable().section("FUSE requests in one transaction") +
		res.dataTable().section("Data")
}

func (res *results) conditions() string {
	var lines []string
	for _, r := range res.Rows {
		if line := "- " + r.Conditions + "\n"; !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	if res.Volume != nil {
		lines = append(lines, "- "+res.Volume.String()+"\n")
	}
	return strings.Join(lines, "")
}

func (res *results) figuresTable(throttled bool) (t table) {
	t.head = []string{
		"Workload", "Side", "Op/s", "Ratio (range)", "p99 ms", "Scan MiB/s", "Reads/op", "Ratio",
		"Read KiB/op", "Writes/op", "Written KiB/op", "CPU µs/op", "Daemon µs/op", "Hits in client", "Peak MiB",
	}
	t.textColumns = 2
	previous := ""
	for _, r := range res.Rows {
		if r.Throttled != throttled {
			continue
		}
		title, scan, daemon, inClient, sum := "", none, none, none, total(r.Turns)
		if r.Workload != previous {
			title, previous = r.workload().title, r.Workload
		}
		ratio := func(m metric) string { return ratioText(res.ratio(r.rowKey, basePeer, m)) }
		if sum.ScannedBytes > 0 {
			scan = strings.TrimSuffix(digits(scanMiB(sum))+" ("+ratio(scanMiB)+")", " ("+none+")")
		}
		if r.Stats != nil {
			daemon = digits(daemonMicros(sum))
		}
		if sum.Hits > 0 {
			inClient = fmt.Sprintf("%d%%", 100*sum.ClientHits/sum.Hits)
		}
		t.add(title, r.Label, digits(throughput(sum)), ratio(throughput)+res.rangeOfRounds(r), digits(sum.P99Millis), scan,
			digits(deviceReads(sum)), ratio(deviceReads), digits(readKiB(sum)), digits(sum.each(sum.Writes)),
			digits(sum.each(sum.WriteBytes)/1024), digits(cpuMicros(sum)), daemon, inClient, digits(float64(sum.PeakBytes)/mib))
	}
	return t
}

func ratioText(ratio float64) string {
	if math.IsNaN(ratio) {
		return none
	}
	return fmt.Sprintf("%.2f", ratio)
}

// rangeOfRounds gives the lowest and the highest ratio of throughput in one round.
func (res *results) rangeOfRounds(r row) string {
	peer, ok := res.peerOf(r, basePeer)
	var ratios []float64
	for i := range min(len(r.Turns), len(peer.Turns)) {
		ratios = append(ratios, throughput(r.Turns[i])/throughput(peer.Turns[i]))
	}
	if !ok || len(ratios) < 2 {
		return ""
	}
	return fmt.Sprintf(" (%.2f–%.2f)", slices.Min(ratios), slices.Max(ratios))
}

func (res *results) requestsTable() (t table) {
	t.head = []string{"Workload", "Side", "By kind", "All"}
	t.textColumns = 3
	for _, r := range res.Rows {
		if !r.Throttled && r.Stats != nil && r.workload().countRequests {
			byKind, all := total(r.Turns).requests()
			t.add(r.workload().title, r.Label, cmp.Or(byKind, none), digits(all))
		}
	}
	return t
}

func (res *results) dataTable() (t table) {
	t.head = []string{"Set", "MiB", "Times the memory", "Page KiB", "A page compresses by"}
	t.textColumns = 1
	for _, name := range slices.Sorted(maps.Keys(res.Data)) {
		m := res.Data[name]
		t.add(name, digits(float64(m.Bytes)/mib), fmt.Sprintf("%.1f", float64(m.Bytes)/float64(res.Memory)),
			strconv.Itoa(m.PageSize/1024), fmt.Sprintf("%.2f", m.Ratio))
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
