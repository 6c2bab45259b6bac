package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
)

const (
	resultsFile    = "results.json"
	tableFile      = "results.md"
	chartFile      = "results.svg"
	resultsVersion = 3
)

// results hold every turn, from which the tables and the chart are made.
type results struct {
	Version int                 `json:"version"`
	Memory  int64               `json:"memory"`
	Data    map[string]manifest `json:"data"`
	Volume  *calibration        `json:"volume,omitempty"`
	Rows    []row               `json:"rows"` // throttled first, then in the order of workloads and of sides
}

type rowKey struct {
	Workload  string `json:"workload"`
	Side      string `json:"side"` // its kind
	Throttled bool   `json:"throttled"`
}

// A row is one workload on one side and volume. The rows of a workload and
// volume always come from one comparison, so their turns pair up.
type row struct {
	rowKey
	Label      string          `json:"label"`
	Conditions string          `json:"conditions"`
	Turns      []tally         `json:"turns"`
	Stats      json.RawMessage `json:"stats,omitempty"` // the mount's, since it started
}

func openResults(o *options) (*results, error) {
	res := &results{Version: resultsVersion, Memory: o.memory, Data: map[string]manifest{}}
	path := filepath.Join(o.out, resultsFile)
	if o.add {
		if err := readJSON(path, res); err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, err
		}
	}
	if res.Version != resultsVersion {
		return nil, fmt.Errorf("%s has version %d, not %d", path, res.Version, resultsVersion)
	}
	if res.Memory != o.memory {
		return nil, fmt.Errorf("%s was measured with -memory %d", path, res.Memory/mib)
	}
	if i := slices.IndexFunc(res.Rows, func(r row) bool { return workloadIndex(r.Workload) < 0 }); i >= 0 {
		return nil, fmt.Errorf("%s has the unknown workload %q", path, res.Rows[i].Workload)
	}
	return res, os.MkdirAll(o.out, 0o755)
}

// describeConditions leaves out a detail that the machine does not give.
func describeConditions(o *options) string {
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpus), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	commit, _ := exec.Command("git", "describe", "--always", "--dirty").Output()
	return fmt.Sprintf("%d cores (%s), Linux %s; commit %s; %d MiB of memory, %d MiB of disk cache; "+
		"fill %g, warm-up %v, settling up to %v; %d rounds of %v unthrottled and %v throttled",
		runtime.NumCPU(), model, strings.TrimSpace(string(kernel)), cmp.Or(strings.TrimSpace(string(commit)), "unknown"),
		o.memory/mib, o.diskSize/mib, o.Fill, o.Warmup, o.Settle, o.rounds, o.Unthrottled, o.Throttled)
}

// record replaces all earlier rows of a workload and volume, as a ratio between
// sides that were measured at different times would mean little.
func (res *results) record(conditions string, rows []row) {
	res.Rows = slices.DeleteFunc(res.Rows, func(old row) bool {
		return slices.ContainsFunc(rows, func(r row) bool { return r.Workload == old.Workload && r.Throttled == old.Throttled })
	})
	for _, r := range rows {
		r.Conditions = conditions
		res.Rows = append(res.Rows, r)
	}
	slices.SortStableFunc(res.Rows, func(a, b row) int {
		return cmp.Or(cmp.Compare(volumeName(a.Throttled), volumeName(b.Throttled)), workloadIndex(a.Workload)-workloadIndex(b.Workload))
	})
}

func (res *results) save(dir string) error {
	return errors.Join(
		writeJSON(filepath.Join(dir, resultsFile), res),
		os.WriteFile(filepath.Join(dir, tableFile), []byte(res.markdown()), 0o644),
		os.WriteFile(filepath.Join(dir, chartFile), []byte(res.chart()), 0o644),
	)
}

func volumeName(throttled bool) string {
	if throttled {
		return "throttled"
	}
	return "unthrottled"
}
