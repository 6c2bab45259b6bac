package sim

import (
	"maps"
	"os"
	"slices"
	"testing"
)

var plainLRU = Config{Policy: "lru", Allocator: "global"}

func TestNoMixFallsFarBehindLRU(t *testing.T) {
	count := uint64(50)
	if os.Getenv("DBCACHEFS_SOAK") != "" {
		count = 500
	}
	// In these mixes LRU seldom misses, so a small lead or allowance is a large part.
	seeds := map[uint64]bool{355: true, 395: true}
	for seed := range count {
		seeds[seed] = true
	}
	var mean geometricMean
	var worst float64
	for _, seed := range slices.Sorted(maps.Keys(seeds)) {
		m := drawMix(seed)
		ours, lru := m.misses(t, Config{}), m.misses(t, plainLRU)
		if 100*ours > 110*lru {
			t.Errorf("%d misses against LRU's %d: %s", ours, lru, m.name)
		}
		if lru > 0 {
			mean.add(max(1, ours), lru)
			worst = max(worst, float64(ours)/float64(lru))
		}
	}
	if t.Logf("%.3f of LRU's misses in the mean, and %.3f at worst", mean.value(), worst); mean.value() > 0.95 {
		t.Error("the default gains too little on LRU")
	}
}

// afterSkew fills 2,000 frames with skewed pages, and then runs the loads in turn,
// each for that many reads in a file of its own. It returns the misses of the last.
func afterSkew(t *testing.T, c Config, reads int, loads ...load) (misses int64) {
	c.Frames = 2000
	s := newScene(t, c, 8000, endless, endless)
	for range 40000 {
		s.read(0, s.skewed(8000), 1)
	}
	for i, l := range loads {
		file := int32(i + 1)
		misses, _ = s.cost(file, func() {
			for range reads {
				s.read(file, l.next(), 1)
			}
		})
	}
	return misses
}

func TestRereadsAndSweepsKeepUpWithLRU(t *testing.T) {
	for name, newLoad := range map[string]func() load{
		"1,500 pages twice":       func() load { return rereads(1500, 2) },
		"1,000 pages four times":  func() load { return rereads(1000, 4) },
		"sweeps over 3,000 pages": func() load { return sweeps(3000) },
	} {
		const reads = 120000
		lru := float64(afterSkew(t, plainLRU, reads, newLoad()))
		with := float64(afterSkew(t, Config{}, reads, newLoad())) / lru
		if t.Logf("%s: %.2f of LRU's misses", name, with); with > 1.07 {
			t.Errorf("%s: too many misses", name)
		}
	}
}

func TestALoopEndsTheFallback(t *testing.T) {
	const reads = 60000
	if misses := afterSkew(t, Config{}, reads, rereads(1500, 2), rereads(4000, reads)); misses > reads*65/100 {
		t.Errorf("a loop over twice the cache missed %d of %d times", misses, reads)
	}
}
