package main

import (
	"encoding/xml"
	"io"
	"math"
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

func mustOpen(t *testing.T, args ...string) (res *results, batch int) {
	t.Helper()
	o := mustParse(t, args...)
	res, err := openResults(o)
	if err != nil {
		t.Fatal(err)
	}
	return res, res.begin(o)
}

// rounds makes a throttled run for each throughput.
func rounds(workload, side string, throughputs ...float64) (runs []run) {
	for i, v := range throughputs {
		runs = append(runs, run{
			rowKey: rowKey{workload, side, true}, Base: side == "kernel", Round: i + 1,
			figures: figures{Throughput: v, Reads: 1 / v},
		})
	}
	return runs
}

func TestRatioIsTheMedianOfTheRoundsRatios(t *testing.T) {
	res, batch := mustOpen(t, "-out", t.TempDir())
	res.record(batch, rounds("fio-loop", "kernel", 100, 200, 400), false)
	res.record(batch, rounds("fio-loop", "dbcachefs", 300, 100, 800), false)
	if text := res.markdown(); !strings.Contains(text, "**2.00** (0.50–3.00) |") {
		t.Errorf("want 2.00, where the ratio of the medians is 1.50:\n%s", text)
	}
}

func TestLaterRunsJoinOrReplaceEarlierOnes(t *testing.T) {
	for mode, want := range map[string]string{"-add": "**3.00** (2.00–4.00)†", "-replace": "**4.00**†"} {
		dir := t.TempDir()
		res, batch := mustOpen(t, "-out", dir)
		res.record(batch, append(rounds("mariadb", "kernel", 100), rounds("mariadb", "dbcachefs", 200)...), false)
		if err := res.save(dir); err != nil {
			t.Fatal(err)
		}
		res, batch = mustOpen(t, "-out", dir, mode)
		res.record(batch, rounds("mariadb", "dbcachefs", 400), mode == "-replace")
		if text := res.markdown(); !strings.Contains(text, want) {
			t.Errorf("%s: no %q in:\n%s", mode, want, text)
		}
		if _, err := openResults(mustParse(t, "-out", dir, mode, "-memory", "1024")); err == nil {
			t.Errorf("%s joined results of another memory size", mode)
		}
	}
}

func TestSummaryNeedsEveryWorkloadThatItCovers(t *testing.T) {
	res, batch := mustOpen(t, "-out", t.TempDir())
	for name, ratio := range map[string]float64{"pg-mixed": 16, "pg-write": 4, "sqlite-lookup": 1, "sqlite-report": 1, "mariadb": 0.5} {
		if value, ok := goals[0].value(res.rows(), "dbcachefs"); ok {
			t.Fatalf("a mean of %v without %s", value, name)
		}
		res.record(batch, append(rounds(name, "kernel", 10), rounds(name, "dbcachefs", 10*ratio)...), false)
	}
	for i, want := range []float64{2, 0.5, 0.5} {
		if got, ok := goals[i].value(res.rows(), "dbcachefs"); !ok || math.Abs(got-want) > 1e-9 {
			t.Errorf("%s: %v, want %v", goals[i].title, got, want)
		}
	}
}

func TestChartIsWellFormed(t *testing.T) {
	res, batch := mustOpen(t, "-out", t.TempDir())
	res.record(batch, append(rounds("mariadb", "kernel", 10), rounds("mariadb", "dbcachefs --config <&>", 3)...), false)
	var parsed struct {
		Texts []string `xml:"text"`
	}
	text := chart(res.rows())
	if err := xml.Unmarshal([]byte(text), &parsed); err != nil || strings.Contains(text, "%!") || strings.Contains(text, "NaN") {
		t.Fatalf("%v in:\n%s", err, text)
	}
	if got := parsed.Texts[len(parsed.Texts)-1]; got != "0.30" {
		t.Errorf("the bar's figure is %q", got)
	}
}

func TestOptions(t *testing.T) {
	o := mustParse(t, "-time", "7s", "-quick", "-workloads", "PG-*, mariadb")
	if o.Throttled != 7*time.Second || o.rounds != 1 || len(o.workloads) != 3 {
		t.Errorf("time %v, %d rounds, %d workloads", o.Throttled, o.rounds, len(o.workloads))
	}
	for _, bad := range []string{"-workloads=oracle", "-sides=", "-volumes=[", "-memory=64", "-time=0s", "-rounds=-1", "stray"} {
		if _, err := parseOptions([]string{bad}, io.Discard); err == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
}
