package worth

// ClassID numbers the classes of a Learner densely.
type ClassID uint16

// Class measures what becomes of the pages that enter it. A page is in the class
// from one use to the next, whether it is resident or a ghost, so the outcome
// does not depend on what was evicted.
type Class struct {
	traits
	key       uint64 // of the traits
	parent    *Class // the same traits over all groups
	children  int32
	refreshes uint32
	// Holder is the instance of the policy that last put a page in the class. Instances
	// may share a class, and its ghosts are then left to this one.
	Holder Holder

	// The pages that wait in the class. A parent has none of its own.
	total headcount
	byBin [AgeBins]headcount

	// By age, and fading:
	exposure [AgeBins]float32 // ticks that pages have waited
	ends     [AgeBins]float32 // uses that ended a wait
	reads    [AgeBins]float32 // among those, random reads and writes that had to read
	runReads [AgeBins]float32 // reads in runs, whose misses may cost less

	endRate, gainRate [AgeBins]float32 // estimates for each page and tick
	// Worth is the most gain for each tick in a frame that a page of this age can
	// be expected to give, if it is kept for the best length of time.
	Worth [AgeBins]float32
}

// ReadInRun reports whether the pages were last read in a run of any kind.
func (c *Class) ReadInRun() bool { return c.kind.readInRun() }

// Loops reports whether the pages belong to a loop.
func (c *Class) Loops() bool { return c.kind == loopKind }

// Overdue reports whether the class's loop should have come back by that age.
func (c *Class) Overdue(bin int) bool { return bin >= int(c.pace)+paceBins }

// Passing reports whether the pages belong to a scan or a log.
func (c *Class) Passing() bool { return c.kind == scanKind || c.kind == appendKind }

// HasGhostsOf reports whether the class has ghosts that are left to a holder. A
// class that has been dropped is nil, and has none.
func (c *Class) HasGhostsOf(h Holder) bool { return c != nil && c.Holder == h && c.total.absent > 0 }

// expose counts one tick of waiting.
func (c *Class) expose() {
	if c.total.all() == 0 {
		return
	}
	ofParent := &c.parent.exposure
	for bin := range AgeBins {
		pages := float32(c.byBin[bin].all())
		c.exposure[bin] += pages
		ofParent[bin] += pages
	}
}

func (c *Class) unused() bool { return c.children+c.total.all() == 0 }

func (c *Class) fade(keep *[AgeBins]float32) {
	const negligible = 1e-6 // and far above the slow, denormal numbers
	for bin, k := range keep {
		if c.exposure[bin] < negligible && c.ends[bin] < negligible {
			continue
		}
		c.exposure[bin] *= k
		c.ends[bin] = c.ends[bin]*k + negligible/64
		c.reads[bin] = c.reads[bin]*k + negligible/64
		c.runReads[bin] = c.runReads[bin]*k + negligible/64
	}
}

// estimate turns the counts into rates and worth. A miss in a run costs runCost,
// and any other read 1.
func (c *Class) estimate(runCost float32) {
	// Overwriting a resident page saves no read, but may save a write-back. Nobody
	// waits for that, so it counts just enough to break a tie.
	const writeCost = 0.02
	var gains [AgeBins]float32
	for bin := range gains {
		writes := max(0, c.ends[bin]-c.reads[bin]-c.runReads[bin])
		gains[bin] = c.reads[bin] + runCost*c.runReads[bin] + writeCost*writes
	}
	if c.parent == nil || c.kind == wantedKind {
		c.estimateAlone(&gains, runCost)
	} else {
		borrow(&c.endRate, &c.ends, &c.exposure, &c.parent.endRate)
		borrow(&c.gainRate, &gains, &c.exposure, &c.parent.gainRate)
	}
	if c.parent != nil { // a parent has no pages to appraise
		c.appraise()
	}
}

// blend is a rate from counts, drawn towards a guess that weighs as much as
// that many events.
func blend(events, exposure, guess, weight float32) float32 {
	return (events + weight) / (exposure + weight/guess)
}

// estimateAlone guesses each age's rates from what the traits suggest and from
// the age before. The guess matters for ages that few pages have reached yet.
func (c *Class) estimateAlone(gains *[AgeBins]float32, runCost float32) {
	// Random use changes slowly with age. A run may come back all at once, so
	// silence so far says less, and a loop's period is known outright. An age bin is
	// about 1.4 times as old as the last, so a carry of 0.7 is a rate that falls in
	// proportion to age, as it does under skew. own weighs the guess from the traits.
	carry, own, cost := float32(0.7), float32(0.1), float32(1)
	if c.kind.readInRun() {
		own, cost = 0.5, runCost
	}
	for bin := range AgeBins {
		end := c.guess(bin)
		gain := end * cost
		if c.kind == wantedKind { // advice is believed
			c.endRate[bin], c.gainRate[bin] = end, gain
			continue
		}
		if bin > 0 && c.kind != loopKind {
			end, gain = carry*c.endRate[bin-1]+own*end, carry*c.gainRate[bin-1]+own*gain
		}
		c.endRate[bin] = blend(c.ends[bin], c.exposure[bin], end, 1)
		c.gainRate[bin] = blend(gains[bin], c.exposure[bin], gain, 1)
	}
}

// guess is the rate of reads at an age, before anything is measured.
func (c *Class) guess(bin int) float32 {
	// Reads within about one span of time: a chance of 2%, of 26% and of 98%. A guess
	// weighs as much as one read, so only the order of the three matters for long.
	const rare, modest, sure = 0.02, 0.3, 4
	age := binStart(bin) + 1
	switch c.kind {
	case loopKind:
		period := binStart(int(c.pace)) + 1
		switch {
		case bin < int(c.pace):
			return rare / period
		case bin <= int(c.pace)+2:
			return sure / period
		}
		return modest / age
	case appendKind:
		return rare / (ticksPerPool + age)
	case wantedKind:
		return sure / (4*ticksPerPool + age)
	}
	return modest * float32(1+c.heat) / (ticksPerPool + age)
}

// borrow estimates a class's rates from its parent's, scaled by how the two
// compare over all ages, and corrected where the class has counts of its own.
func borrow(rates, events, exposure, parent *[AgeBins]float32) {
	// The events that it takes to be half believed. A count of n errs by 1/√n: by a
	// half for the one scale, and by a quarter for each of the many bins.
	const scaleWeight, binWeight = 4, 16
	seen, expected := float32(scaleWeight), float32(scaleWeight)
	for bin := range AgeBins {
		seen += events[bin]
		expected += exposure[bin] * parent[bin]
	}
	for bin := range AgeBins {
		rates[bin] = blend(events[bin], exposure[bin], parent[bin]*seen/expected, binWeight)
	}
}

// appraise computes worth from the oldest age down. A stretch of ages absorbs the
// stretches after it for as long as they raise its gain for each tick: a page is
// worth keeping through barren ages for the sake of rich ones.
func (c *Class) appraise() {
	type stretch struct{ gain, ticks, survival float32 }
	var later [AgeBins]stretch
	n := 0
	for bin := AgeBins - 1; bin >= 0; bin-- {
		x := c.endRate[bin] * binWidth(bin)
		growth := 1 + x/2 + x*x/6 // (e^x - 1) / x
		s := stretch{survival: 1 / (1 + x*growth)}
		s.ticks = binWidth(bin) * growth * s.survival
		s.gain = c.gainRate[bin] * s.ticks
		for ; n > 0 && later[n-1].gain*s.ticks > s.gain*later[n-1].ticks; n-- {
			next := later[n-1]
			s = stretch{s.gain + s.survival*next.gain, s.ticks + s.survival*next.ticks, s.survival * next.survival}
		}
		later[n] = s
		n++
		c.Worth[bin] = s.gain / s.ticks
	}
}
