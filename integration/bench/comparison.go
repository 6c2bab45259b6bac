package main

import (
	"errors"
	"fmt"
	"log"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// A comparison is one workload on one kind of volume. Its sides are alive together
// and take turns.
type comparison struct {
	*bench
	workload *workload
	slow     bool       // the volume is throttled
	sessions []*session // in the order of the next round
	rows     map[rowKey]*row
}

// compare measures a workload. A side that fails has no rows; the others do.
func (b *bench) compare(w *workload, set manifest, throttled bool) (rows []row, err error) {
	sides := sidesOf(w, b.options, throttled)
	volumes := b.volumes[throttled][:len(sides)]
	c := &comparison{bench: b, workload: w, slow: throttled, rows: map[rowKey]*row{}}
	starts := 1
	if w.cold {
		starts = b.rounds
	}
	for start := range starts {
		if err := b.stage(w, set, volumes); err != nil {
			return nil, err
		}
		c.sessions = nil
		for i, side := range sides {
			c.sessions = append(c.sessions, &session{bench: b, workload: w, side: side, set: set, volume: volumes[i], seed: 1000 * start})
		}
		if start%2 == 1 {
			slices.Reverse(c.sessions)
		}
		err = errors.Join(err, c.run())
	}
	for _, side := range sides {
		if r := c.rows[rowKey{w.name, side.kind, throttled}]; r != nil && len(r.Turns) == starts*w.turns(b.rounds) {
			rows = append(rows, *r)
		}
	}
	return rows, err
}

func (c *comparison) run() (err error) {
	for _, s := range c.sessions {
		s.open()
		s.do(s.start)
	}
	times := c.workload.paced(c.timing)
	c.warm("warm-up", times.Warmup)
	if c.predictions {
		c.outlastFilling()
	}
	if c.slow {
		c.round(func(s *session) { s.volume.slow.SetSpeed(rig.CloudVolume) })
		c.settle(times.Settle, times.Throttled)
		c.measure(true, times.Throttled)
	} else {
		c.measure(false, times.Unthrottled)
	}
	if c.predictions {
		c.predict(c.slow)
	}
	for _, s := range c.sessions {
		if c.verbose && s.mount != nil {
			s.do(func() { log.Printf("%s: daemon's peak %d MiB, %s", s, s.mount.PeakRSS()/mib, s.last.stats) })
		}
		if failure := s.close(); failure != nil {
			s.volume.loaded = nil
			err = errors.Join(err, fmt.Errorf("%s: %w", s, failure))
		}
	}
	return err
}

// round gives each side one step. The order alternates, so that a drift in the
// machine's speed favours none.
func (c *comparison) round(step func(s *session)) {
	for _, s := range c.sessions {
		s.do(func() { step(s) })
	}
	slices.Reverse(c.sessions)
}

// warm gives each side a turn that is not measured.
func (c *comparison) warm(stage string, d time.Duration) {
	if d > 0 {
		c.round(func(s *session) { s.warm(stage, d) })
	}
}

func (s *session) warm(stage string, d time.Duration) {
	if turn := s.turn(d); s.verbose {
		log.Printf("%s, %s: %s", s, stage, turn)
	}
}

// settle gives each side some turns, and more while it improves, as a mount does when
// the slow volume makes it compress or fill its disk cache.
func (c *comparison) settle(limit, turn time.Duration) {
	c.round(func(s *session) {
		start := time.Now()
		for turns := 0; time.Since(start) < limit && (turns < c.workload.firstTurns() || s.improving); turns++ {
			s.warm("settling", turn)
		}
	})
}

func (c *comparison) measure(throttled bool, d time.Duration) {
	rowOf := func(s *session) *row {
		key := rowKey{c.workload.name, s.side.kind, throttled}
		if c.rows[key] == nil {
			c.rows[key] = &row{rowKey: key, Label: s.side.label}
		}
		return c.rows[key]
	}
	for round := range c.workload.turns(c.rounds) {
		c.round(func(s *session) {
			r, turn := rowOf(s), s.turn(d)
			r.Turns, r.Stats = append(r.Turns, turn), s.last.stats
			if c.verbose {
				log.Printf("%s, %s, round %d: %s", s, volumeName(throttled), round+1, turn)
			}
		})
	}
	c.round(func(s *session) {
		sum := total(rowOf(s).Turns)
		log.Printf("%s, %s: %s", s, volumeName(throttled), sum)
		if byKind, all := sum.requests(); c.verbose && s.mount != nil {
			log.Printf("%s, %s: %s FUSE requests/op (%s), %s hits/op, %s of them in the client",
				s, volumeName(throttled), digits(all), byKind, digits(sum.each(sum.Hits)), digits(sum.each(sum.ClientHits)))
		}
	})
}
