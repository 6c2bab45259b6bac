package main

import (
	"errors"
	"fmt"
	"log"
	"slices"
	"time"
)

// A comparison is one workload on all of its sides, which are alive together
// and take turns. Each side gets the same stages, of the same length.
type comparison struct {
	*bench
	workload *workload
	sessions []*session // in the order of the next round
	rows     map[rowKey]*row
}

// compare measures a workload. A side that fails has no rows; the others do.
func (b *bench) compare(w *workload, set manifest, sides []*side) (rows []row, err error) {
	c := &comparison{bench: b, workload: w, rows: map[rowKey]*row{}}
	starts := 1
	if w.cold {
		starts = b.rounds
	}
	for start := range starts {
		if err := b.stage(w, set, len(sides)); err != nil {
			return nil, err
		}
		c.sessions = nil
		for i, side := range sides {
			c.sessions = append(c.sessions, &session{bench: b, workload: w, side: side, set: set, volume: b.volumes[i], seed: 1000 * start})
		}
		if start%2 == 1 {
			slices.Reverse(c.sessions)
		}
		err = errors.Join(err, c.run())
	}
	for _, throttled := range []bool{true, false} {
		for _, side := range sides {
			if r := c.rows[rowKey{w.name, side.kind, throttled}]; r != nil && len(r.Turns) == starts*w.turns(b.rounds) {
				rows = append(rows, *r)
			}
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
	throttling := c.throttled && !c.workload.unthrottledOnly
	if c.unthrottled && (!c.predictions || !throttling) {
		c.measure(false, times.Unthrottled)
	}
	if throttling {
		c.round(func(s *session) { s.inside.Cgroup.ThrottleReads(s.volume.Loop, throttleIOPS, throttleBytes) })
		c.settle(times.Settle, times.Throttled)
		c.measure(true, times.Throttled)
	}
	if c.predictions {
		c.predict(throttling)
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

// warm gives each side a turn that is not measured, and reports whether a mount gained pages in it.
func (c *comparison) warm(stage string, d time.Duration) (gaining bool) {
	if d == 0 {
		return false
	}
	c.round(func(s *session) {
		if turn := s.turn(d); c.verbose {
			log.Printf("%s, %s: %s", s, stage, turn)
		}
		gaining = gaining || s.gaining
	})
	return gaining
}

// settle goes on for all sides while any mount gains pages, as it does when the
// throttle makes it compress or fill its disk cache. A loop gets one pass.
func (c *comparison) settle(limit, turn time.Duration) {
	const firstTurns = 3 // a mount takes a few seconds to notice the throttle
	for turns := 1; limit > 0; turns, limit = turns+1, limit-turn {
		if !c.warm("settling", min(turn, limit)) && turns >= firstTurns || c.workload.loop {
			return
		}
	}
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
