package sim

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// ownTraces are the project's. DBCACHEFS_TRACES names another folder, and asks for
// the long forms of these tests.
const ownTraces = "../../../testdata/traces"

func otherTraces() string { return os.Getenv("DBCACHEFS_TRACES") }

// referenceRow is a line of a folder's reference.csv.
type referenceRow struct {
	name     string
	database bool
	trace    *Trace
	numbers  map[string]int64 // by column
}

func referenceRows(t testing.TB) (rows []referenceRow) {
	dir := cmp.Or(otherTraces(), ownTraces)
	text, err := os.ReadFile(filepath.Join(dir, "reference.csv"))
	if err != nil {
		t.Fatal(err)
	}
	lines, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	traces := map[string]*Trace{}
	for _, line := range lines[1:] {
		row := referenceRow{name: line[0], numbers: map[string]int64{}}
		for i, column := range lines[0] {
			row.numbers[column], _ = strconv.ParseInt(line[i], 10, 64) // 0 for a name or a blank
		}
		paths, _ := filepath.Glob(filepath.Join(dir, row.name+".*"))
		if len(paths) != 1 {
			t.Fatalf("the trace %s is in %d files", row.name, len(paths))
		}
		if traces[row.name] == nil {
			if traces[row.name], err = Load(paths[0], int(row.numbers["page_size"])); err != nil {
				t.Fatal(err)
			}
		}
		row.trace, row.database = traces[row.name], strings.Contains(filepath.Base(paths[0]), ".csv")
		rows = append(rows, row)
	}
	return rows
}

func (r referenceRow) run(t testing.TB, c Config) Counts {
	c.Frames, c.PageSize = int(r.numbers["frames"]), int(r.numbers["page_size"])
	result, err := Run(c, r.trace.Requests())
	if err != nil {
		t.Fatal(err)
	}
	return result.Counts
}

func (r referenceRow) bestPublished() int64 {
	n := r.numbers
	return min(n["lru"], n["clock"], n["arc"], n["lirs"], n["s3fifo"], n["wtinylfu"])
}

// geometricMean averages ratios.
type geometricMean struct{ logs, count float64 }

func (m *geometricMean) add(a, b int64) {
	m.logs += math.Log(float64(a) / float64(b))
	m.count++
}

func (m *geometricMean) value() float64 { return math.Exp(m.logs / m.count) }

func TestTraceLRUAndOptimumAreExact(t *testing.T) {
	for i, row := range referenceRows(t) {
		if otherTraces() == "" && i%3 != 0 {
			continue // one size of each trace
		}
		n := row.numbers
		lru := row.run(t, Config{Policy: "lru", Allocator: "global"})
		best, err := Optimal(int(n["frames"]), int(n["page_size"]), row.trace.Requests())
		if err != nil || lru.PageReads != n["page_reads"] || lru.ReadMisses != n["lru"] || best.ReadMisses != n["optimal"] {
			t.Errorf("%s: LRU %+v, optimum %d (%v), want %v", row.name, lru, best.ReadMisses, err, n)
		}
	}
}

func TestTraceDefaults(t *testing.T) {
	var score geometricMean
	// The database traces alone must do better, as auto's lead is on those.
	bound := 0.935
	for _, row := range referenceRows(t) {
		plain, ahead := row.run(t, Config{}), row.run(t, Config{Prefetch: true})
		if !row.database {
			bound = 0.955
		}
		score.add(plain.ReadMisses, row.bestPublished())
		ofLRU := float64(plain.ReadMisses) / float64(row.numbers["lru"])
		extra := float64(ahead.BackingPagesRead) / float64(plain.BackingPagesRead)
		t.Logf("%-14s %6d frames: %6d misses, %.3f of the best published, %.3f of LRU; %.3f as many pages with prefetch",
			row.name, row.numbers["frames"], plain.ReadMisses, float64(plain.ReadMisses)/float64(row.bestPublished()), ofLRU, extra)
		if ofLRU > 1.05 || row.database && extra > 1.05 {
			t.Errorf("%s at %d frames is out of bounds", row.name, row.numbers["frames"])
		}
	}
	if t.Logf("score %.4f", score.value()); score.value() > bound {
		t.Errorf("the score is over %.3f", bound)
	}
}

// TestTraceSettings measures the tables of docs/adaptive.md and docs/policies.md.
func TestTraceSettings(t *testing.T) {
	if otherTraces() == "" {
		t.Skip("a measurement of some minutes: set DBCACHEFS_TRACES to take it")
	}
	rows := referenceRows(t)
	scores := map[string]float64{}
	for _, variant := range []struct {
		name string
		Config
	}{
		{"auto/auto", Config{}},
		{"auto/mgr", Config{Allocator: "mgr"}},
		{"auto/global", Config{Allocator: "global"}},
		{"prefetch", Config{Prefetch: true}},
		{"prefetch, scarce", Config{Prefetch: true, ScarceReads: true}},
		{"lru/auto", Config{Policy: "lru"}},
		{"lru/mgr", Config{Policy: "lru", Allocator: "mgr"}},
		{"lru/global", Config{Policy: "lru", Allocator: "global"}},
		{"lirs/auto", Config{Policy: "lirs"}},
		{"lirs/global", Config{Policy: "lirs", Allocator: "global"}},
		{"tinylfu/auto", Config{Policy: "tinylfu"}},
		{"tinylfu/global", Config{Policy: "tinylfu", Allocator: "global"}},
		{"clock/global", Config{Policy: "clock", Allocator: "global"}},
		{"mru/global", Config{Policy: "mru", Allocator: "global"}},
	} {
		t.Run(variant.name, func(t *testing.T) {
			var all, databases, reads geometricMean
			for _, row := range rows {
				counts := row.run(t, variant.Config)
				if all.add(counts.BackingPagesRead, row.bestPublished()); row.database {
					databases.add(counts.BackingPagesRead, row.bestPublished())
					reads.add(counts.BackingReads, row.bestPublished())
				}
			}
			scores[variant.name] = all.value()
			t.Logf("%-17s pages: all %.3f, databases %.3f; reads: databases %.3f", variant.name, all.value(), databases.value(), reads.value())
		})
	}
	for _, policy := range []string{"auto", "lru", "lirs", "tinylfu"} {
		if global, measured := scores[policy+"/global"]; measured && scores[policy+"/auto"] > global {
			t.Errorf("under %s, allocation loses to one shared pool", policy)
		}
	}
}

// BenchmarkTraces measures what simulate does after it has read a trace.
func BenchmarkTraces(b *testing.B) {
	for _, row := range referenceRows(b) {
		b.Run(fmt.Sprint(row.name, "/", row.numbers["frames"]), func(b *testing.B) {
			references := 0
			for range row.trace.Requests() {
				references++
			}
			for b.Loop() {
				row.run(b, Config{Prefetch: true})
			}
			b.ReportMetric(float64(b.N*references)/b.Elapsed().Seconds(), "requests/s")
		})
	}
}
