package cache_test

import (
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestMissesOfOneRequestShareOneRead(t *testing.T) {
	const page = 4 << 10
	f := addModelFile(openQuietPool(t, cache.Config{Size: 1024 * page, NoPrefetch: true}), 1, rig.Random(1, 64*page))
	rig.Check(t, f.checkRead(5*page, page))
	rig.Check(t, f.checkRead(0, 32*page))
	if c := f.Counters(); c.BackingReads != 2 || c.Hits != 1 || c.Misses != 32 {
		t.Errorf("%d reads, %d hits and %d misses; want 2, 1 and 32", c.BackingReads, c.Hits, c.Misses)
	}
}

func TestNeighbouringDirtyPagesShareOneWrite(t *testing.T) {
	const page = 4 << 10
	f := addModelFile(openQuietPool(t, cache.Config{Size: 1024 * page}), 1, nil)
	for _, at := range []int64{3, 1, 2, 0, 9, 8} {
		rig.Check(t, f.write(at*page, rig.Random(uint64(at), page)))
	}
	rig.Check(t, f.checkStored())
	if c := f.Counters(); c.BackingWrites != 2 || c.BackingReads != 0 {
		t.Errorf("%d writes and %d reads; want 2 and 0", c.BackingWrites, c.BackingReads)
	}
}
