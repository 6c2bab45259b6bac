package worth

import (
	"fmt"
	"math"
	"slices"
)

// This file counts the waiting pages by class and by the time of their last use.

// headcount is a number of pages that wait for their next use.
type headcount struct{ resident, absent int32 }

func (h headcount) all() int32 { return h.resident + h.absent }

func (h *headcount) add(change headcount) {
	h.resident += change.resident
	h.absent += change.absent
}

// census has a row for each cohort, with a count for each class. A tick changes the
// age bin of few cohorts, and so reads few rows.
type census [maxCohorts][]headcount

func (c *census) addClass() {
	for cohort := range c {
		c[cohort] = append(c[cohort], headcount{})
	}
}

// merge adds a cohort to the one before it, and reuses its row for the youngest.
func (c *census) merge(cohort int) {
	row, older := c[cohort], c[cohort-1]
	for id, pages := range row {
		older[id].add(pages)
	}
	clear(row)
	copy(c[cohort:], c[cohort+1:])
	c[maxCohorts-1] = row
}

// count changes the pages of a class that were last used in a cohort.
func (l *Learner) count(id ClassID, cohort int, change headcount) {
	c := l.classes[id]
	c.total.add(change)
	c.byBin[l.bins[cohort]].add(change)
	l.census[cohort][id].add(change)
}

// age makes every waiting page one tick older.
func (l *Learner) age() {
	var step aging
	l.advance(&step)
	for _, move := range step.moves[:step.count] {
		for id, pages := range l.census[move.cohort] {
			if pages != (headcount{}) {
				byBin := &l.classes[id].byBin
				byBin[move.from].add(headcount{-pages.resident, -pages.absent})
				byBin[move.to].add(pages)
			}
		}
	}
	if step.merged > 0 {
		l.census.merge(step.merged)
	}
}

// Check verifies that each of that many resident pages, and each ghost, is counted
// once, and that every worth is a number. It is for tests.
func (l *Learner) Check(resident int) error {
	want, counted := headcount{resident: int32(resident)}, headcount{}
	l.ghosts.each(func(Trail) { want.absent++ })
	for id, c := range l.classes {
		if c == nil {
			continue
		}
		var byBin [AgeBins]headcount
		var total headcount
		for cohort, row := range l.census {
			byBin[l.bins[cohort]].add(row[id])
			if total.add(row[id]); row[id].resident < 0 || row[id].absent < 0 {
				return fmt.Errorf("%+v has %+v pages in a cohort", c.traits, row[id])
			}
		}
		if counted.add(total); byBin != c.byBin || total != c.total {
			return fmt.Errorf("%+v has %v pages, by age %v, and its cohorts %v", c.traits, c.total, c.byBin, byBin)
		}
		if slices.ContainsFunc(c.Worth[:], func(w float32) bool { return !(w >= 0 && w < math.MaxFloat32) }) {
			return fmt.Errorf("%+v is worth %v", c.traits, c.Worth)
		}
	}
	if counted != want {
		return fmt.Errorf("classes count %+v pages, want %+v", counted, want)
	}
	return nil
}
