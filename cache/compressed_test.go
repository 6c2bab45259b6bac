package cache_test

import (
	"math/rand/v2"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

const (
	tierPage   = 4 << 10
	tierFrames = 2048
)

// tierScene is a pool with the tier on, and a file of 1.5 times its size.
type tierScene struct {
	*testing.T
	pool   *cache.Pool
	file   *modelFile
	random *rand.Rand
}

func newTierScene(t *testing.T, content func(seed uint64, n int) []byte) tierScene {
	t.Parallel()
	pool := openQuietPool(t, cache.Config{Size: tierFrames * tierPage, Compress: "on"})
	return tierScene{t, pool, addModelFile(pool, 1, content(1, tierFrames*tierPage*3/2)), rand.New(rand.NewPCG(1, 1))}
}

// pass reads every page once, in random order, and returns the misses.
func (s tierScene) pass() int64 {
	before := s.file.Counters().Misses
	for _, page := range s.random.Perm(len(s.file.want) / tierPage) {
		rig.Check(s, s.file.checkRead(int64(page)*tierPage, tierPage))
	}
	return s.file.Counters().Misses - before
}

func (s tierScene) fill() {
	rig.Eventually(s, "the whole file to be resident", func() bool { return s.pass() == 0 })
}

func TestTierCompressesAnUnchangedPageOnce(t *testing.T) {
	s := newTierScene(t, rig.Compressible)
	s.fill()
	for range 5 { // the pages that were still plain take their turn
		s.pass()
	}
	before := s.pool.Stats()
	var misses int64
	for range 5 {
		misses += s.pass()
	}
	after := s.pool.Stats()
	restored, compressed := after.CompressedHits-before.CompressedHits, after.Tier.Compressions-before.Tier.Compressions
	if misses > tierFrames/20 || restored < tierFrames || compressed > restored/10 {
		t.Errorf("%d misses, %d pages restored and %d compressed", misses, restored, compressed)
	}
}

func TestTierForgetsWhatIsOverwrittenTruncatedOrDeleted(t *testing.T) {
	s := newTierScene(t, rig.Compressible)
	s.fill()
	for page := range int64(tierFrames / 2) {
		rig.Check(t, s.file.write(2*page*tierPage+100, []byte("changed")))
	}
	s.pass()
	rig.Check(t, s.file.Truncate(0))
	if c := s.file.Counters(); c.CompressedPages != 0 {
		t.Errorf("%d compressed pages outlive a truncation", c.CompressedPages)
	}
	s.file.want = nil
	rig.Check(t, s.file.write(0, rig.Compressible(2, tierFrames*tierPage*3/2)))
	s.fill()
	s.file.Remove(true)
	if stats := s.pool.Stats(); stats.Tier.Frames != 0 || stats.FreeFrames != tierFrames {
		t.Errorf("after a deletion the tier has %d frames, and %d are free", stats.Tier.Frames, stats.FreeFrames)
	}
}

func TestTierLeavesPinnedPagesPlain(t *testing.T) {
	s := newTierScene(t, rig.Compressible)
	pinned := addModelFile(s.pool, 2, rig.Compressible(2, tierFrames/8*tierPage))
	rig.Check(t, pinned.SetHints(hint.File{Priority: hint.Normal, Pin: true}))
	rig.Check(t, pinned.checkWhole())
	s.fill()
	if c := pinned.Counters(); c.CompressedPages != 0 || c.ResidentPages != tierFrames/8 {
		t.Errorf("%d pinned pages are resident, and %d compressed", c.ResidentPages, c.CompressedPages)
	}
}

func TestTierGivesUpOnNoise(t *testing.T) {
	s := newTierScene(t, rig.Random)
	var misses int64
	for range 20 {
		misses += s.pass()
	}
	if tier := s.pool.Stats().Tier; tier.Frames != 0 || tier.Compressions > misses/10 {
		t.Errorf("the tier has %d frames, and tried %d pages in %d misses", tier.Frames, tier.Compressions, misses)
	}
}
