//go:build !invariants && !race

package cache_test

import (
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/replace"
	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestHitAllocatesNothing(t *testing.T) {
	const size, request = 1 << 20, 8 << 10
	for _, policy := range replace.Policies() {
		f := addModelFile(openQuietPool(t, cache.Config{Size: 4 * size, Policy: policy}), 1, rig.Random(1, size))
		rig.Check(t, f.checkWhole())
		before := f.Counters()
		var r cache.Request
		var off int64
		allocations := testing.AllocsPerRun(5000, func() {
			off = (off + 37*request) % size
			if _, err := f.Read(&r, off, request); err != nil {
				t.Fatal(err)
			}
			r.Release()
		})
		if misses := f.Counters().Misses - before.Misses; allocations != 0 || misses != 0 {
			t.Errorf("policy %s: %v allocations for each hit, and %d misses", policy, allocations, misses)
		}
	}
}
