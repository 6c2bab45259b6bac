package worth

import (
	"math"

	"github.com/dbcachefs/dbcachefs/detect"
)

// kind is how a page was last used.
type kind uint8

const (
	readKind   kind = iota
	writeKind       // below a database's pool, this often means that the page has just left it
	runKind         // read in a run that is still short
	scanKind        // read in a long run over new ground
	loopKind        // read in a run, and not for the first time
	appendKind      // written in a run, as logs are
	wantedKind      // loaded on advice, and not yet used
)

func (k kind) readInRun() bool { return k == runKind || k == scanKind || k == loopKind }

// traits are what the pages of one class have in common.
type traits struct {
	kind  kind
	heat  uint8 // a grade of how often the page was used lately
	pace  uint8 // for a loop, the age bin of its period; else a grade of its neighbours' use
	level uint8
	group uint8 // or allGroups
}

// packed is the traits as one integer, which is the fastest to look up.
func (t traits) packed() uint64 {
	return uint64(t.kind) | uint64(t.heat)<<8 | uint64(t.pace)<<16 | uint64(t.level)<<24 | uint64(t.group)<<32
}

const (
	// MaxGroups is the bound that policy.Reference.Group promises.
	MaxGroups = 64
	// allGroups marks a class that holds no page, and sums those of every group.
	allGroups = math.MaxUint8
	// maxLevel bounds the classes that hints can create.
	maxLevel = 7
	// A page above this grade of heat, about 12 recent uses, has been seen often
	// enough to be judged without its neighbours.
	lukewarm = 6
	// From here up, the pace of a random read is the time since a run read the page.
	periodPaces = 16
	// paceBins age bins make one pace, so that a period may vary by a factor of two.
	paceBins = 2
)

// past is a page's previous use.
type past struct {
	known bool
	kind  kind
	heat  heat
	age   uint32
}

// classifier finds the traits of a page that is being used.
type classifier struct {
	nearby  neighbourhoods
	periods [MaxGroups]uint32 // of each group's latest loop, in ticks
	// What the first page of the latest request had. The others take the same, so
	// that they stay side by side in one class.
	leaderPast past
	leaderPace uint8
}

// classify also brings the page's heat up to date.
func (c *classifier) classify(page *Page, before past, r *Use, now uint32) traits {
	if !r.Follows {
		c.leaderPast = before
	} else if !before.known {
		before = c.leaderPast
	}
	page.heat = before.heat.cooled(before.age)
	t := traits{group: r.Group % MaxGroups}
	switch {
	case r.Wanted:
		return traits{kind: wantedKind}
	case r.Pattern.InRun() && r.Write:
		t.kind = appendKind
	case r.Pattern.InRun():
		t.kind, t.heat = runKind, page.heat.grade()/2
		again := before.kind.readInRun()
		// A period that wavers is left as it is, so that one loop stays in one class.
		period := &c.periods[t.group]
		if again && max(before.age, *period)-min(before.age, *period) > *period/8 {
			*period = before.age
		}
		if again || r.Pattern == detect.Looping {
			t.kind, t.pace = loopKind, uint8(ageBin(*period))/paceBins*paceBins
		} else if r.Scan {
			return traits{kind: scanKind}
		}
	default:
		if r.Write {
			t.kind = writeKind
		}
		if !before.known || before.age > 0 { // uses within one tick count as one
			page.heat = page.heat.warmed()
		}
		if t.heat = page.heat.grade(); t.heat <= lukewarm {
			if pace := c.nearby.use(page.Key, now); !r.Follows {
				c.leaderPace = pace
			}
			t.pace, t.level = c.leaderPace, min(page.Level, maxLevel)
		}
		if before.kind.readInRun() && !r.Write { // perhaps a loop whose run was not seen this time
			t.pace = periodPaces + uint8(ageBin(before.age))/paceBins
		}
	}
	return t
}
