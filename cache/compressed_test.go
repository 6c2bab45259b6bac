package cache_test

import (
	"math/rand/v2"
	"testing"

	"golang.org/x/sys/unix"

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

// Single frames would be given back at the price of the huge pages around them.
func TestMemoryGoesBackFromTheTopAndPagesSurviveTheMove(t *testing.T) {
	const size, hugePage = 32 << 20, 2 << 20
	t.Parallel()
	pool := openQuietPool(t, cache.Config{Size: size, Compress: "on"})
	s := tierScene{t, pool, addModelFile(pool, 1, rig.Compressible(1, size*5/4)), rand.New(rand.NewPCG(1, 1))}
	fds, err := pool.Descriptors()
	rig.Check(t, err)
	for _, fd := range fds {
		defer unix.Close(fd)
	}
	s.pass()
	rig.Eventually(t, "compressed pages", func() bool { s.pass(); return pool.Stats().CompressedPages > size/tierPage/4 })
	for page := int64(0); page < size/tierPage; page += 64 {
		rig.Check(t, s.file.write(page*tierPage, []byte("dirty")))
	}
	rig.Check(t, pool.Resize(size/4))
	rig.Eventually(t, "one piece of memory of the new size", func() bool {
		end, err := unix.Seek(fds[0], tierPage, unix.SEEK_HOLE)
		rig.Check(t, err)
		_, err = unix.Seek(fds[0], end, unix.SEEK_DATA)
		return err != nil && end <= size/4+2*hugePage
	})
	rig.Check(t, s.file.checkWhole())
	rig.Check(t, s.file.checkStored())
}
