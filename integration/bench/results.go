package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

const (
	resultsFile    = "results.json"
	tableFile      = "results.md"
	chartFile      = "results.svg"
	resultsVersion = 1
)

// results hold every run, from which the table and the chart are made.
type results struct {
	Version int                 `json:"version"`
	Memory  int64               `json:"memory"`
	Data    map[string]manifest `json:"data"`
	Batches []batch             `json:"batches"`
	Runs    []run               `json:"runs"`
}

// A batch is one invocation of the benchmark.
type batch struct {
	Started time.Time `json:"started"`
	Machine string    `json:"machine"`
	Commit  string    `json:"commit"`
	timing
}

type rowKey struct {
	Workload  string `json:"workload"`
	Side      string `json:"side"`
	Throttled bool   `json:"throttled"`
}

// A run is one measured phase.
type run struct {
	rowKey
	Base  bool `json:"base"`
	Batch int  `json:"batch"`
	Round int  `json:"round"`
	figures
	Stats *report.Mount `json:"stats,omitempty"` // since the session began
}

func openResults(o *options) (*results, error) {
	res := &results{Version: resultsVersion, Memory: o.memory, Data: map[string]manifest{}}
	path := filepath.Join(o.out, resultsFile)
	if o.add || o.replace {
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
	return res, os.MkdirAll(o.out, 0o755)
}

// begin adds a batch and returns its number. A detail that the machine does
// not give is left out.
func (res *results) begin(o *options) int {
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpus), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	commit, _ := exec.Command("git", "describe", "--always", "--dirty").Output()
	res.Batches = append(res.Batches, batch{
		Started: time.Now().UTC().Truncate(time.Second),
		Machine: fmt.Sprintf("%d cores (%s), Linux %s", runtime.NumCPU(), model, strings.TrimSpace(string(kernel))),
		Commit:  strings.TrimSpace(string(commit)),
		timing:  o.timing,
	})
	return len(res.Batches) - 1
}

func (res *results) record(batch int, runs []run, replace bool) {
	for _, r := range runs {
		r.Batch = batch
		res.Runs = slices.DeleteFunc(res.Runs, func(old run) bool { return replace && old.rowKey == r.rowKey && old.Batch != batch })
		res.Runs = append(res.Runs, r)
	}
}

func (res *results) save(dir string) error {
	return errors.Join(
		writeJSON(filepath.Join(dir, resultsFile), res),
		os.WriteFile(filepath.Join(dir, tableFile), []byte(res.markdown()), 0o644),
		os.WriteFile(filepath.Join(dir, chartFile), []byte(chart(res.rows())), 0o644),
	)
}

func volumeName(throttled bool) string {
	if throttled {
		return "throttled"
	}
	return "unthrottled"
}
