package main

import (
	"encoding/xml"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

func mustParse(t *testing.T, args ...string) *options {
	t.Helper()
	o, err := parseOptions(args, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func mustOpen(t *testing.T, args ...string) *results {
	t.Helper()
	res, err := openResults(mustParse(t, args...))
	if err != nil {
		t.Fatal(err)
	}
	return res
}

// turns makes a throttled row with a turn of one second for each count of operations.
func turns(workload, side string, ops ...float64) row {
	r := row{rowKey: rowKey{workload, side, true}, Label: side}
	for _, n := range ops {
		r.Turns = append(r.Turns, tally{Ops: n, Seconds: 1, Reads: 3000})
	}
	return r
}

func TestAStalledTurnCountsInFull(t *testing.T) {
	res := mustOpen(t, "-out", t.TempDir())
	res.record("", []row{turns("fio-loop", baseSide, 100, 100, 100), turns("fio-loop", librarySide, 200, 20, 200)})
	if text := res.markdown(); !strings.Contains(text, "| 1.40 (0.20–2.00) |") {
		t.Errorf("want 1.40, where the median of the rounds is 2.00:\n%s", text)
	}
}

func TestSidesOfDifferentRunsAreNeverDivided(t *testing.T) {
	dir := t.TempDir()
	res := mustOpen(t, "-out", dir)
	res.record("", []row{turns("mariadb", baseSide, 100), turns("mariadb", librarySide, 200)})
	res.record("", []row{turns("pg-write", baseSide, 100), turns("pg-write", librarySide, 300)})
	if err := res.save(dir); err != nil {
		t.Fatal(err)
	}
	res = mustOpen(t, "-out", dir, "-add")
	res.record("", []row{turns("mariadb", librarySide, 400)})
	if got := res.ratio(rowKey{"mariadb", librarySide, true}, basePeer, throughput); !math.IsNaN(got) {
		t.Errorf("a ratio of %v to an earlier run", got)
	}
	if got := res.ratio(rowKey{"pg-write", librarySide, true}, basePeer, throughput); got != 3 {
		t.Errorf("the workload that was kept has the ratio %v, want 3", got)
	}
	if _, err := openResults(mustParse(t, "-out", dir, "-add", "-memory", "1024")); err == nil {
		t.Error("results of another memory size were joined")
	}
}

func TestSummaryNeedsEveryWorkloadThatItCovers(t *testing.T) {
	res, figures := mustOpen(t, "-out", t.TempDir()), overFiveDatabases()
	for name, ratio := range map[string]float64{"pg-mixed": 16, "pg-write": 4, "sqlite-lookup": 1, "sqlite-report": 1, "mariadb": 0.5} {
		if value := figures[0].value(res, librarySide, basePeer); !math.IsNaN(value) {
			t.Fatalf("a mean of %v without %s", value, name)
		}
		res.record("", []row{turns(name, baseSide, 10), turns(name, librarySide, 10*ratio)})
	}
	for i, want := range []float64{2, 0.5, 0.5} {
		if got := figures[i].value(res, librarySide, basePeer); !(math.Abs(got-want) < 1e-9) {
			t.Errorf("%s: %v, want %v", figures[i].title, got, want)
		}
	}
}

func TestTheBetterPeerIsChosenForEachWorkload(t *testing.T) {
	res := mustOpen(t, "-out", t.TempDir())
	res.record("", []row{
		turns("pg-mixed", baseSide, 100), turns("pg-mixed", poolSide, 200), turns("pg-mixed", diskSide, 400),
		turns("pg-write", baseSide, 100), turns("pg-write", poolSide, 50), turns("pg-write", diskSide, 400),
		turns("sqlite-lookup", baseSide, 80), turns("sqlite-lookup", diskSide, 400),
		turns("mariadb", baseSide, 100), turns("mariadb", diskSide, 400),
	})
	for name, want := range map[string]string{"pg-mixed": "2.00", "pg-write": "4.00", "sqlite-lookup": "5.00", "mariadb": none} {
		if got := ratioText(res.ratio(rowKey{name, diskSide, true}, betterPeer, throughput)); got != want {
			t.Errorf("%s: %s, want %s", name, got, want)
		}
	}
}

func TestChartIsWellFormed(t *testing.T) {
	res, ours := mustOpen(t, "-out", t.TempDir()), turns("mariadb", librarySide, 3)
	ours.Label = "dbcachefs --config <&>"
	res.record("", []row{turns("mariadb", baseSide, 10), ours})
	var parsed struct {
		Texts []string `xml:"text"`
	}
	text := res.chart()
	if err := xml.Unmarshal([]byte(text), &parsed); err != nil || strings.Contains(text, "%!") || strings.Contains(text, "NaN") {
		t.Fatalf("%v in:\n%s", err, text)
	}
	if got := parsed.Texts[len(parsed.Texts)-1]; got != "0.30" {
		t.Errorf("the bar's figure is %q", got)
	}
}

func TestOptions(t *testing.T) {
	o := mustParse(t, "-time", "7s", "-quick", "-workloads", "PG-*, mariadb")
	if o.Throttled != 7*time.Second || o.rounds != 2 || len(o.workloads) != 5 {
		t.Errorf("time %v, %d rounds, %d workloads", o.Throttled, o.rounds, len(o.workloads))
	}
	for _, bad := range []string{
		"-workloads=oracle", "-sides=", "-volumes=[", "-memory=64", "-time=0s", "-rounds=-1", "-fill=NaN", "-disk-size=-1", "-other=/absent", "-also=--compress on", "stray",
	} {
		if _, err := parseOptions([]string{bad}, io.Discard); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}

func TestEachWorkloadGetsTheSidesThatApply(t *testing.T) {
	for name, want := range map[string][]string{
		"mariadb":             {baseSide, poolSide, otherSide, defaultSide, librarySide, diskSide},
		"sqlite-lookup":       {baseSide, otherSide, defaultSide, librarySide, diskSide},
		"path-cached-1":       {baseSide, otherSide, defaultSide, librarySide},
		"path-incompressible": {baseSide, librarySide},
	} {
		o := mustParse(t, "-workloads", name, "-other", "true")
		var got []string
		for _, side := range sidesOf(o.workloads[0], o, true) {
			got = append(got, side.kind)
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s: %q, want %q", name, got, want)
		}
	}
}

func TestEachLineOfPgbenchsLogCountsOnce(t *testing.T) {
	log := strings.Repeat("3 17 250 0 1797852000 123456\n", 40)
	for cut := range len(log) {
		first, _, firstErr := parsePgbenchLog(log + log[:cut])
		second, p99, secondErr := parsePgbenchLog(log[cut:] + log)
		if first+second != 120 || p99 != 250*time.Microsecond || firstErr != nil || secondErr != nil {
			t.Fatalf("cut at %d: %d and %d transactions, p99 %v, %v, %v", cut, first, second, p99, firstErr, secondErr)
		}
	}
}
