package integration

import (
	"math/rand/v2"
	"os"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// tierPasses reads a file of 1.5 times the cache in random order, over and over.
type tierPasses struct {
	t      *testing.T
	mount  *rig.Mount
	want   []byte
	random *rand.Rand
}

func newTierPasses(t *testing.T, mode string, content func(seed uint64, n int) []byte) tierPasses {
	p := tierPasses{t, rig.New(t, "--cache-size=16MiB", "--compress="+mode), content(1, 24<<20), rand.New(rand.NewPCG(1, 1))}
	rig.Check(t, os.WriteFile(p.mount.BackingPath("table"), p.want, 0o600))
	return p
}

// pass returns the share of its bytes that came from the device.
func (p tierPasses) pass() float64 {
	const request = 8 << 10
	f, err := os.Open(p.mount.Path("table"))
	rig.Check(p.t, err)
	defer f.Close()
	before, got := p.mount.Stats().BackingReadBytes, make([]byte, request)
	for _, block := range p.random.Perm(len(p.want) / request) {
		_, err := f.ReadAt(got, int64(block*request))
		rig.Check(p.t, err)
		rig.Check(p.t, rig.Differ(got, p.want[block*request:][:request]))
	}
	return float64(p.mount.Stats().BackingReadBytes-before) / float64(len(p.want))
}

func TestTierServesHalfAsMuchAgainAsTheCache(t *testing.T) {
	p := newTierPasses(t, "on", rig.Compressible)
	rig.Eventually(t, "a pass with under 5% from the device", func() bool { return p.pass() < 0.05 })
	if share := p.pass(); share >= 0.05 {
		t.Errorf("%.1f%% of the next pass came from the device", 100*share)
	}
}

func TestTierStaysOffForIncompressibleData(t *testing.T) {
	p := newTierPasses(t, "auto", rig.Random)
	for range 4 {
		p.pass()
	}
	if stats := p.mount.Stats(); stats.Tier.TargetFrames != 0 || stats.Tier.Frames != 0 || stats.Tier.Compressions > stats.Misses/100 {
		t.Errorf("after %d misses the tier is %+v", stats.Misses, stats.Tier)
	}
}
