package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"path/filepath"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// dataFolder is where a dataset lies on the volume.
const dataFolder = "data"

// warmupPhases is also the least number of passes that a loop makes before it
// is measured.
const warmupPhases = 3

// A session is one workload on one side, from a cold start in a new cgroup.
type session struct {
	*bench
	workload *workload
	side     *side
	set      manifest
	round    int

	t      rig.T
	inside rig.Runner // runs a process in the cgroup
	dir    string     // the dataset, as this side shows it
	mount  *rig.Mount // nil unless the side is dbcachefs
	load   load
	phases int
	runs   []run
}

func (s *session) String() string {
	return fmt.Sprintf("%s, round %d, %s", s.workload.name, s.round, s.side.label)
}

func (s *session) run(t rig.T) {
	s.t, s.inside = t, rig.Runner{Cgroup: rig.NewCgroup(t, s.memory), Limit: processLimit}
	s.dir = filepath.Join(s.side.attach(s), dataFolder)
	s.load = s.workload.start(s)

	times := s.workload.paced(s.timing)
	s.warmUp(times.Warmup)
	if s.unthrottled {
		s.measure(false, times.Unthrottled)
	} else {
		s.warm("warm-up", times.Unthrottled) // the throttled figure must not depend on -volumes
	}
	if s.throttled && !s.workload.unthrottledOnly {
		s.inside.Cgroup.ThrottleReads(s.volume, throttleIOPS, throttleBytes)
		s.settle(times.Settle)
		s.measure(true, times.Throttled)
	}
	if s.verbose && s.mount != nil {
		text, err := json.Marshal(s.mount.Stats())
		rig.Check(t, err)
		log.Printf("%s: daemon's peak %d MiB, %s", s, s.mount.PeakRSS()/mib, text)
	}
}

// warmUp goes on past d, up to three times as long, while a cache that can
// fill has not yet been offered half as much again as the memory.
func (s *session) warmUp(d time.Duration) {
	start := s.volume.Stats().ReadBytes
	filling := func() bool { return !s.workload.preloaded && s.volume.Stats().ReadBytes-start < s.memory*3/2 }
	for i := 0; i < warmupPhases || i < 3*warmupPhases && filling(); i++ {
		s.warm("warm-up", d/warmupPhases)
	}
}

// settle goes on past d while the mount is still gaining pages, as it does when
// the throttle makes it turn its compressed tier on. The kernel's cache is full by now.
func (s *session) settle(d time.Duration) {
	const mostPhases = 7
	resident := func() int64 {
		if s.mount == nil {
			return 0
		}
		return s.mount.Stats().ResidentPages
	}
	for range mostPhases {
		before := resident()
		if s.warm("settling", d); resident() <= before+before/100 {
			return
		}
	}
}

func (s *session) warm(name string, d time.Duration) {
	if d == 0 {
		return
	}
	if f := s.phase(d); s.verbose {
		log.Printf("%s, %s: %s", s, name, f)
	}
}

func (s *session) measure(throttled bool, d time.Duration) {
	r := run{
		rowKey: rowKey{Workload: s.workload.name, Side: s.side.label, Throttled: throttled},
		Base:   s.side.base, Round: s.round, figures: s.phase(d),
	}
	if s.mount != nil {
		stats := s.mount.Stats()
		r.Stats = &stats
	}
	log.Printf("%s, %s: %s", s, volumeName(throttled), r.figures)
	s.runs = append(s.runs, r)
}

func (s *session) phase(d time.Duration) figures {
	rig.Check(s.t, context.Cause(s.ctx))
	s.phases++
	before := s.readCounters()
	seen := s.load.run(d, 100*s.round+s.phases)
	if seen.ops == 0 {
		s.t.Fatalf("the clients finished no operation in %v", d)
	}
	f := newFigures(seen, before, s.readCounters())
	f.PeakMiB = float64(s.inside.Cgroup.PeakMemory()) / mib
	return f
}

// wholeSeconds is a duration for the programs that take no fractions.
func wholeSeconds(d time.Duration) string {
	return fmt.Sprint(int(max(1, d.Round(time.Second).Seconds())))
}

// wholePasses repeats pass for as near to d as whole passes come. A part of a
// pass would count only the part of a loop that is cached, or only the rest.
func wholePasses(d time.Duration, pass func() sample) (all sample) {
	var tails []float64
	for start := time.Now(); len(tails) == 0 || time.Since(start)+time.Since(start)/time.Duration(2*len(tails)) < d; {
		one := pass()
		all.ops += one.ops
		all.seconds += one.seconds
		tails = append(tails, float64(one.p99))
	}
	all.p99 = time.Duration(median(tails))
	return all
}

// numberAfter reads a figure from a client's report.
func numberAfter(t rig.T, report, label string) (n float64) {
	_, after, _ := strings.Cut(report, label)
	if _, err := fmt.Sscan(after, &n); err != nil {
		t.Fatalf("no number after %q in:\n%s", label, report)
	}
	return n
}
