package worth

// This file turns worth into the marginal gains by which files share the pool.

// Worth is that of a resident page.
func (l *Learner) Worth(page Trail) float32 { return l.classes[page.Class].Worth[l.BinOf(page.Stamp)] }

// Gains reports a holder's part of a class, in which it has held pages, with the
// gain of each page for each reference that the pool serves.
//
// A resident page counts at its present worth. A ghost counts at the least worth
// that it has had, since it would have had to stay through every age.
func (l *Learner) Gains(c *Class, h Holder, held int, add func(pages, gain float32)) {
	ticksPerReference := (l.ticks + 1) / float32(l.references+1)
	ofResident, ofAbsent := float32(held)/float32(max(1, c.total.resident)), float32(0)
	if c.Holder == h {
		ofAbsent = 1
	}
	least := c.Worth[0]
	for bin, worth := range &c.Worth {
		if worth < least {
			least = worth
		}
		here, gone := ofResident*float32(c.byBin[bin].resident), ofAbsent*float32(c.byBin[bin].absent)
		if here > 0 {
			add(here, worth*ticksPerReference)
		}
		if gone > 0 {
			add(gone, least*ticksPerReference)
		}
	}
}
