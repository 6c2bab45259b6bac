package main

import (
	"context"
	"fmt"
	"log"
	"path/filepath"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// dataFolder is where a dataset lies on a volume. A second copy has a suffix.
const dataFolder, secondCopy = "data", "-2"

// A session is one workload on one side, from a cold start in a new cgroup.
// Its processes run only during its turns.
type session struct {
	*bench
	workload *workload
	side     *side
	set      manifest
	volume   *volume

	t            rig.T
	inside       rig.Runner     // runs a process in the cgroup, with the library if the side has it
	outside      []*rig.Process // clients that run on, and are not in the cgroup
	dir          string         // the dataset, as this side shows it
	mount        *rig.Mount     // nil unless the side is dbcachefs
	trace        string         // where the mount records, with -predictions
	load         load
	seed         int
	last         counters // at the end of the latest turn
	resumeVolume func()   // nil unless it is paused
	reads        float64  // of the volume, for each operation of that turn
	improving    bool     // they still matter, but have fallen, or the mount has gained pages

	steps   chan func()
	stepped chan struct{}
	ended   chan struct{}
	err     error // set once ended is closed
}

func (s *session) String() string { return fmt.Sprintf("%s, %s", s.workload.name, s.side.label) }

// open gives the session a scope of its own, so that its failure ends no other.
func (s *session) open() {
	s.steps, s.stepped, s.ended = make(chan func()), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(s.ended)
		s.err = rig.Scope(func(t rig.T) {
			s.t, s.inside = t, rig.Runner{Cgroup: rig.NewCgroup(t, s.memory), Limit: processLimit}
			defer s.resume() // a stopped process cannot shut down
			if s.volume.slow != nil {
				defer s.volume.slow.SetSpeed(rig.Speed{})
			}
			for step := range s.steps {
				rig.Check(t, context.Cause(s.ctx))
				step()
				s.stepped <- struct{}{}
			}
		})
	}()
}

// do runs a step in the session's scope, unless the session has failed.
func (s *session) do(step func()) {
	select {
	case s.steps <- step:
	case <-s.ended:
		return
	}
	select {
	case <-s.stepped:
	case <-s.ended:
		log.Printf("%s failed", s)
	}
}

// close takes the session down, and returns what failed.
func (s *session) close() error {
	close(s.steps)
	<-s.ended
	return s.err
}

// start starts the side and fills its cache.
func (s *session) start() {
	begun, before := time.Now(), s.volume.requests()
	s.dir = filepath.Join(s.attach(), dataFolder)
	s.load = s.workload.start(s)
	s.windDown()
	s.last = s.readCounters()
	s.pause()
	if s.verbose {
		log.Printf("%s: filled in %.1f s, reading %d MiB", s, time.Since(begun).Seconds(), (s.last.device.ReadBytes-before.ReadBytes)/mib)
	}
}

// turn lets the side run for about d. The time that it needs to come to rest
// counts as a part of the turn.
func (s *session) turn(d time.Duration) tally {
	before := s.last
	before.machineCPU = machineCPU(s.t) // the other sides have run since
	s.resume()
	seen := s.load(d)
	if seen.ops == 0 {
		s.t.Fatalf("the clients finished no operation in %v", d)
	}
	rest := s.windDown()
	s.last = s.readCounters()
	s.pause()
	reads := float64(s.last.device.Reads - before.device.Reads)
	matter := reads/seen.seconds > float64(rig.CloudVolume.RequestsPerSecond)/10
	s.improving = matter && (reads/seen.ops < s.reads*0.97 || s.last.mount.pages() > before.mount.pages()+before.mount.pages()/100)
	s.reads = reads / seen.ops
	return newTally(seen, rest, before, s.last)
}

func (s *session) nextSeed() int {
	s.seed++
	return s.seed
}

func (s *session) startOutside(r rig.Runner, name string, args ...string) *rig.Process {
	r.Limit = processLimit
	p := r.Start(s.t, name, args...)
	s.outside = append(s.outside, p)
	return p
}

func (s *session) checkRunning(p *rig.Process) {
	if p.Exited() {
		output := p.Stderr()
		s.t.Fatalf("a client has ended: %s", output[max(0, len(output)-1000):])
	}
}
