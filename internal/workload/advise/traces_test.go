package advise

import (
	"cmp"
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

// referenceTrace is the rows of reference.csv for one trace.
type referenceTrace struct {
	name     string
	pageSize int
	frames   []int
	lru      []float64
}

func referenceTraces(t *testing.T, dir string) (traces []*referenceTrace) {
	file, err := os.Open(filepath.Join(dir, "reference.csv"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	for _, row := range rows[1:] {
		number := func(column string) int {
			n, err := strconv.Atoi(row[slices.Index(rows[0], column)])
			if err != nil {
				t.Fatal(err)
			}
			return n
		}
		if len(traces) == 0 || traces[len(traces)-1].name != row[0] {
			traces = append(traces, &referenceTrace{name: row[0], pageSize: number("page_size")})
		}
		last := traces[len(traces)-1]
		last.frames = append(last.frames, number("frames"))
		last.lru = append(last.lru, 1-float64(number("lru"))/float64(number("page_reads")))
	}
	return traces
}

func TestTracesArePredicted(t *testing.T) {
	const ownTraces = "../../../testdata/traces"
	dir := os.Getenv("DBCACHEFS_TRACES")
	references := referenceTraces(t, cmp.Or(dir, ownTraces))
	if dir == "" {
		references = references[len(references)-1:] // each takes a dozen replays
	}
	for _, reference := range references {
		t.Run(reference.name, func(t *testing.T) {
			paths, _ := filepath.Glob(filepath.Join(cmp.Or(dir, ownTraces), reference.name+".*"))
			if len(paths) != 1 {
				t.Fatalf("found %q", paths)
			}
			loaded, err := sim.Load(paths[0], reference.pageSize)
			if err != nil {
				t.Fatal(err)
			}
			requests, o := slices.Collect(loaded.Requests()), Options{Frames: reference.frames}
			whole := run(t, fromRequests("", loaded.Names, loaded.Requests(), reference.pageSize, nil), o)
			// The mount is a large one, so that its sample spans the whole trace.
			live := run(t, mounted(t, requests, report.Mount{PageSize: reference.pageSize, Frames: 1 << 16}), o)
			for i, p := range whole.Curve {
				simulated := simulateDefaults(t, requests, p.Frames, reference.pageSize)
				within(t, 2, "LRU", p.Frames, p.LRUHitRatio, reference.lru[i])
				within(t, 3, "defaults", p.Frames, p.HitRatio, simulated)
				within(t, 2, "model", p.Frames, p.ModelHitRatio, reference.lru[i])
				within(t, 2, "sampled LRU", p.Frames, live.Curve[i].LRUHitRatio, reference.lru[i])
				within(t, 5, "sampled defaults", p.Frames, live.Curve[i].HitRatio, simulated)
			}
		})
	}
}
