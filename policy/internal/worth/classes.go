package worth

import "slices"

// This file makes classes, keeps their estimates fresh, and drops them.

// Class returns a class, or nil if it has been dropped.
func (l *Learner) Class(id ClassID) *Class { return l.classes[id] }

func (l *Learner) classFor(t traits) ClassID {
	key := t.packed()
	guess := &l.recent[key*0x9e3779b97f4a7c15>>(64-recentBits)]
	if int(*guess) < len(l.classes) && l.classes[*guess] != nil && l.classes[*guess].key == key {
		return *guess
	}
	id, ok := l.ids[key]
	switch {
	case ok:
	case len(l.ids) >= maxClasses && t.group != 0 && t.group != allGroups:
		t.group = 0
		return l.classFor(t)
	default:
		id = l.addClass(t)
	}
	*guess = id
	return id
}

func (l *Learner) addClass(t traits) ClassID {
	c := &Class{traits: t, key: t.packed()}
	if t.group != allGroups {
		t.group = allGroups
		c.parent = l.classes[l.classFor(t)]
		c.parent.children++
	}
	c.estimate(l.runCost)
	id := slices.Index(l.classes, nil)
	if id < 0 {
		id, l.classes = len(l.classes), append(l.classes, nil)
		l.census.addClass()
	}
	l.classes[id], l.ids[c.key] = c, ClassID(id)
	return ClassID(id)
}

func (l *Learner) tick() {
	l.used = 0
	l.references -= l.references / ticksPerPool
	l.ticks += 1 - l.ticks/ticksPerPool
	for _, c := range l.classes {
		if c != nil {
			c.expose()
		}
	}
	l.age()
	for id := int(-l.now % refreshTicks); id < len(l.classes); id += refreshTicks {
		if l.classes[id] != nil {
			l.refresh(ClassID(id))
		}
	}
}

// refresh estimates a class anew, or drops it if it has fallen out of use.
func (l *Learner) refresh(id ClassID) {
	const forgotten = 0.1 // pages that have entered the class, after fading
	c := l.classes[id]
	c.refreshes++
	due := c.refreshes%settledRefreshes == 0
	if due {
		c.fade(&l.keep)
	}
	if id == l.scans || !c.unused() || c.exposure[0] >= forgotten && len(l.ids) < maxClasses {
		if due || c.refreshes < memoryTicks/refreshTicks || c.kind.readInRun() && !c.unused() {
			c.estimate(l.runCost)
		}
		return
	}
	if c.parent != nil {
		c.parent.children--
	}
	delete(l.ids, c.key)
	l.classes[id] = nil
}
