package cache_test

import (
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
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

func TestScanReadsAcrossCachedPages(t *testing.T) {
	const page, pages = 4 << 10, 4096
	scan := func(cached int) int64 {
		f := addModelFile(openQuietPool(t, cache.Config{Size: 4 * pages * page}), 1, make([]byte, pages*page))
		for _, at := range rand.New(rand.NewPCG(1, 1)).Perm(pages)[:cached] {
			rig.Check(t, f.checkRead(int64(at)*page, page))
		}
		before := f.Counters().BackingReads
		for off := int64(0); off < pages*page; off += 2 * page {
			rig.Check(t, f.checkRead(off, 2*page))
		}
		return f.Counters().BackingReads - before
	}
	if cold, partly := scan(0), scan(pages/10); partly > cold*3/2 {
		t.Errorf("a scan takes %d reads with a tenth of the file cached, and %d cold", partly, cold)
	}
}

// batchingStore notes its largest batch.
type batchingStore struct {
	*memstore.Store
	largest atomic.Int32
}

func (s *batchingStore) WriteBatch(bufs [][][]byte, offsets []int64) uint32 {
	s.largest.Store(max(s.largest.Load(), int32(len(bufs))))
	return s.Store.WriteBatch(bufs, offsets)
}

func TestOnlyWriteBackThatNobodyWaitsForIsPaced(t *testing.T) {
	const page, dirty = 4 << 10, 64
	store := &batchingStore{Store: memstore.New(make([]byte, 2*dirty*page))}
	store.SetHook(func(call memstore.Call) (none memstore.Fault) {
		if call.Op == memstore.Write {
			time.Sleep(time.Millisecond)
		}
		return none
	})
	f := openQuietPool(t, cache.Config{Size: 4096 * page}).Add(1, store, 2*dirty*page)
	scatter := func() {
		for at := range int64(dirty) {
			_, err := f.WriteAt(make([]byte, page), 2*at*page, 0)
			rig.Check(t, err)
		}
	}
	scatter()
	f.Advise(cache.AdviceDontNeed, cache.Span{End: f.Size()})
	rig.Eventually(t, "the write-back", func() bool { return f.Counters().DirtyPages == 0 })
	paced := store.largest.Load()
	scatter()
	if rig.Check(t, f.Sync(true)); paced > 8 || store.largest.Load() != 32 {
		t.Errorf("batches had up to %d writes in the background, and %d for a sync", paced, store.largest.Load())
	}
}
