// Package doctor finds what holds a mount back. The daemon tells what only it can know,
// and the rest comes from /proc, with the caller's own rights.
package doctor

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// Kind tells findings apart for programs. Its values, and the JSON keys, are promised to users.
type Kind string

// The kinds. The first nine are reasons why reads go through FUSE.
const (
	NotPreloaded  Kind = "not_preloaded"
	Static        Kind = "static_program"
	Asynchronous  Kind = "asynchronous_io"
	Refused       Kind = "library_refused" // no right, another version, another namespace
	SteppedAside  Kind = "library_aside"
	KernelReads   Kind = "kernel_reads" // of mappings and sendfile
	OtherCalls    Kind = "other_calls"
	ShortLived    Kind = "short_lived"
	UnseenReaders Kind = "unseen_readers"
	PageSize      Kind = "page_size"
	CachedTwice   Kind = "cached_twice"
	Memory        Kind = "memory"
	DiskCache     Kind = "disk_cache"
	NoGain        Kind = "no_gain"
)

// A Finding is one thing that holds the mount back.
type Finding struct {
	Kind    Kind   `json:"kind"`
	PIDs    []int  `json:"pids,omitempty"`
	Problem string `json:"problem"`
	Remedy  string `json:"remedy"`
}

// Diagnosis is the answer.
type Diagnosis struct {
	Healthy  bool      `json:"healthy"`
	Summary  string    `json:"summary"`
	Findings []Finding `json:"findings"`
}

// Mount names what is examined. Dir is any directory on it that the caller may read.
type Mount struct {
	Point, Dir string
	Device     uint64
}

// An examination is a mount's state after it has been watched.
type examination struct {
	Mount
	stats  report.Mount
	health control.Health // its readers have the reads of the watch alone
	// watched is what the mount did meanwhile.
	watched report.Activity
}

// Examine watches a mount for the given time.
func Examine(m Mount, interval time.Duration) (*Diagnosis, error) {
	before, err := look(m)
	if err != nil {
		return nil, err
	}
	time.Sleep(interval)
	e, err := look(m)
	if err != nil {
		return nil, err
	}
	e.watched = e.stats.Activity().Since(before.stats.Activity())
	e.health.Readers = readsSince(before.health.Readers, e.health.Readers)
	findings := slices.Concat(e.slowReaders(), e.pageSize(), e.cachedTwice(), e.memory(), e.diskCache(), e.noGain())
	return &Diagnosis{Healthy: len(findings) == 0, Summary: e.summary(), Findings: append([]Finding{}, findings...)}, nil
}

func look(m Mount) (e examination, err error) {
	e.Mount = m
	if e.health, err = control.AskHealth(m.Dir); err == nil {
		e.stats, err = control.Stats[report.Mount](m.Dir)
	}
	return e, err
}

func (e *examination) summary() string {
	text := "No program read while it was watched."
	if w := e.watched; w.Hits > 0 {
		text = fmt.Sprintf("While it was watched, the library served %s of the hits.", display.Percent(w.ClientHits, w.Hits))
	} else if w.PageReads() > 0 {
		text = "No read hit the cache while it was watched."
	}
	switch recent := e.stats.Recent; {
	case recent.CallerReads == 0:
	case e.stats.Evictions == 0:
		text += " All that has been read fits in the cache."
	case recent.KernelReads > 0:
		text += " " + e.requestsLately() + "."
	}
	return text
}

func (e *examination) requestsLately() string {
	recent := e.stats.Recent
	return fmt.Sprintf("In the last %s the volume got %s read requests, and the kernel's cache would have needed about %s",
		display.Period(recent.Seconds), display.Count(recent.BackingReads), display.Count(recent.KernelReads))
}

// Text is the diagnosis for a terminal.
func (d *Diagnosis) Text() string {
	if d.Healthy {
		return display.Wrap("All is well. "+d.Summary, "")
	}
	var parts []string
	for _, f := range d.Findings {
		parts = append(parts, display.Wrap(f.Problem, "")+display.Wrap(f.Remedy, "    "))
	}
	return strings.Join(parts, "\n")
}
