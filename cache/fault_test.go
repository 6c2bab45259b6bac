package cache_test

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

const (
	faultPage     = 4 << 10
	faultPoolSize = 64 * faultPage
)

// faultScene is a pool with a file that will suffer and one that must not
// notice. Each is twice the pool's size.
type faultScene struct {
	*testing.T
	pool              *cache.Pool
	victim, bystander *modelFile
}

// inFaultScenes runs test with the compressed tier off and on. Afterwards the
// fault has ended, and both files must be whole and durable.
func inFaultScenes(t *testing.T, test func(faultScene)) {
	t.Parallel()
	for _, compress := range []string{"off", "on"} {
		t.Run("compress="+compress, func(t *testing.T) {
			s := faultScene{T: t, pool: openQuietPool(t, cache.Config{Size: faultPoolSize, Compress: compress})}
			s.victim = addModelFile(s.pool, 1, rig.Compressible(1, 2*faultPoolSize))
			s.bystander = addModelFile(s.pool, 2, rig.Compressible(2, 2*faultPoolSize))
			test(s)
			s.victim.store.SetHook(nil)
			for _, f := range []*modelFile{s.victim, s.bystander} {
				rig.Check(t, f.checkWhole())
				rig.Check(t, f.checkStored())
			}
		})
	}
}

func (s faultScene) fail(op memstore.Op, err error) {
	s.victim.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
		if call.Op == op {
			fault.Err = err
		}
		return fault
	})
}

// heal ends the fault, and takes the one failure that Sync may still have to report.
func (s faultScene) heal() {
	s.victim.store.SetHook(nil)
	rig.Eventually(s, "the background retry", func() bool { return s.victim.Counters().DirtyPages == 0 })
	_ = s.victim.Sync(false)
}

// stall holds up the victim's calls of one kind. Each is announced on entered.
func (s faultScene) stall(op memstore.Op, then error) (entered <-chan struct{}, resume func()) {
	calls, gate := make(chan struct{}, 1024), make(chan struct{})
	s.victim.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
		if call.Op == op {
			calls <- struct{}{}
			<-gate
			fault.Err = then
		}
		return fault
	})
	return calls, sync.OnceFunc(func() {
		s.victim.store.SetHook(nil)
		close(gate)
	})
}

func (s faultScene) expect(err, want error, what string) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

// useBystander turns the whole pool over.
func (s faultScene) useBystander() {
	s.Helper()
	rig.Check(s, s.bystander.write(100, rig.Compressible(3, 2*faultPoolSize)))
	rig.Check(s, s.bystander.checkWhole())
	rig.Check(s, s.bystander.checkStored())
}

func TestFaultOnReadIsReportedAndNotCached(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.fail(memstore.Read, syscall.EIO)
		var readers errgroup.Group
		for range 8 {
			readers.Go(func() error {
				if err := s.victim.checkRead(0, 5*faultPage); !errors.Is(err, syscall.EIO) {
					return errors.Join(errors.New("a read did not fail with EIO"), err)
				}
				return nil
			})
		}
		rig.Check(s, readers.Wait())
		s.expect(s.victim.write(10, []byte("part of a page")), syscall.EIO, "a write that needs the rest of its page")
		rig.Check(s, s.victim.write(faultPage, rig.Random(1, faultPage)))
		s.useBystander()
	})
}

func TestFaultOfShortTransfersIsHidden(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.victim.store.SetHook(func(memstore.Call) memstore.Fault { return memstore.Fault{Limit: faultPage + 100} })
		rig.Check(s, s.victim.write(1, rig.Compressible(4, 3*faultPoolSize)))
		rig.Check(s, s.victim.checkStored())
		rig.Check(s, s.victim.checkWhole())
	})
}

func TestFaultWithoutProgressEndsInEIO(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.victim.store.SetHook(func(memstore.Call) memstore.Fault { return memstore.Fault{Limit: 100} })
		s.expect(s.victim.checkRead(0, faultPage), syscall.EIO, "a read")
		rig.Check(s, s.victim.write(0, rig.Random(1, faultPage)))
		s.expect(s.victim.Sync(false), syscall.EIO, "a sync")
		s.heal()
	})
}

func TestFaultOnWriteBackKeepsDirtyData(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.fail(memstore.Write, syscall.EIO)
		rig.Check(s, s.victim.write(7, rig.Compressible(4, 5*faultPage)))
		for range 3 {
			s.expect(s.victim.Sync(false), syscall.EIO, "a sync while the data cannot be written")
			s.useBystander()
			rig.Check(s, s.victim.checkRead(0, 6*faultPage))
		}
		s.heal()
	})
}

func TestFaultInTheBackgroundFailsTheNextSyncOnce(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.fail(memstore.Write, syscall.EIO)
		rig.Check(s, s.victim.write(0, rig.Compressible(4, faultPage)))
		s.victim.Advise(hint.DontNeed, hint.Whole)
		rig.Eventually(s, "a failed write-back", func() bool { return s.victim.Counters().WriteErrors > 0 })
		s.victim.store.SetHook(nil)
		s.expect(s.victim.Sync(false), syscall.EIO, "the next sync")
	})
}

func TestFaultStopsOnlyItsOwnWritersAtTheDirtyLimit(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.fail(memstore.Write, syscall.EROFS)
		var err error
		for off := int64(0); off < faultPoolSize && err == nil; off += faultPage {
			err = s.victim.write(off, rig.Compressible(uint64(off), faultPage))
		}
		s.expect(err, syscall.EROFS, "filling the pool with pages that cannot be written")
		s.useBystander()
		rig.Check(s, s.victim.checkWhole())
		s.heal()
	})
}

// All the writes arrive before the first has dirtied a page.
func TestFaultStopsWritersThatComeTogetherAtTheDirtyLimit(t *testing.T) {
	t.Parallel()
	const writers, part = 16, faultPoolSize / 8
	for name, write := range map[string]func(*cache.File, *cache.Request, []byte, int64) error{
		"written": (*cache.File).Write, "mapped": (*cache.File).WriteMapped,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := faultScene{T: t, pool: openQuietPool(t, cache.Config{Size: faultPoolSize})}
			s.victim = addModelFile(s.pool, 1, make([]byte, writers*part))
			s.bystander = addModelFile(s.pool, 2, make([]byte, 2*faultPoolSize))
			var coming, writing sync.WaitGroup
			var arrive [writers]func()
			for i := range arrive {
				coming.Add(1)
				arrive[i] = sync.OnceFunc(coming.Done)
			}
			s.victim.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
				if call.Op == memstore.Reserve {
					arrive[call.Off/part]()
					coming.Wait()
				}
				if call.Op == memstore.Write {
					fault.Err = syscall.ENOSPC
				}
				return fault
			})
			for i := range writers {
				writing.Go(func() {
					_ = write(s.victim.File, &cache.Request{BeforeWait: arrive[i]}, make([]byte, part), int64(i*part))
				})
			}
			writing.Wait()
			if dirty := s.victim.Counters().DirtyPages * faultPage; dirty >= faultPoolSize/2 {
				t.Errorf("the broken file holds %d of %d bytes", dirty, faultPoolSize)
			}
			s.useBystander()
			s.heal()
		})
	}
}

func TestFaultOnSyncWritesTheDataAgain(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		rig.Check(s, s.victim.write(7, rig.Compressible(4, 5*faultPage)))
		s.fail(memstore.Sync, syscall.EIO)
		s.expect(s.victim.Sync(false), syscall.EIO, "the first sync")
		s.expect(s.victim.Sync(true), syscall.EIO, "the second sync")
	})
}

func TestFaultOnSyncAfterEvictionIsNeverForgotten(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		rig.Check(s, s.victim.write(9*faultPage, rig.Compressible(4, faultPage)))
		rig.Check(s, s.victim.Flush())
		s.victim.Advise(hint.DontNeed, hint.Whole)
		s.fail(memstore.Sync, syscall.EIO)
		s.expect(s.victim.Sync(false), syscall.EIO, "the sync that loses the page")
		s.victim.store.SetHook(nil)
		for range 3 {
			s.expect(s.victim.Sync(false), syscall.EIO, "a later sync")
		}
		s.expect(s.victim.SyncRange(0, 1, true), syscall.EIO, "a later synchronous write")
		rig.Check(s, s.victim.make(edit{kind: truncateEdit, off: 9 * faultPage}))
	})
}

func TestFaultOnSyncFailsAllWhoWaitForIt(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		entered, resume := s.stall(memstore.Sync, syscall.EIO)
		results := make(chan error)
		rig.Check(s, s.victim.write(0, rig.Compressible(4, faultPage)))
		go func() { results <- s.victim.Sync(false) }()
		<-entered
		// The second sync's page reaches the store, and is lost with the first one's.
		rig.Check(s, s.victim.write(faultPage, rig.Compressible(5, faultPage)))
		go func() { results <- s.victim.SyncRange(faultPage, faultPage, true) }()
		rig.Eventually(s, "the second write", func() bool { return s.victim.Counters().DirtyPages == 0 })
		resume()
		s.expect(<-results, syscall.EIO, "one sync")
		s.expect(<-results, syscall.EIO, "the other sync")
		s.heal()
	})
}

func TestFaultOfAFullStoreComesFromWrite(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.fail(memstore.Reserve, syscall.ENOSPC)
		s.expect(s.victim.write(s.victim.Size(), []byte("more")), syscall.ENOSPC, "an append")
		rig.Check(s, s.victim.checkStored())
	})
}

func TestFaultOfAFullStoreWithoutReservationsComesFromWrite(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		s.victim.store.SetHook(func(call memstore.Call) memstore.Fault {
			errs := map[memstore.Op]error{memstore.Reserve: errors.ErrUnsupported, memstore.Write: syscall.ENOSPC}
			return memstore.Fault{Err: errs[call.Op]}
		})
		size := s.victim.Size()
		s.expect(s.victim.write(size, rig.Random(1, faultPage)), syscall.ENOSPC, "an append")
		rig.Check(s, s.victim.Truncate(size))
		s.heal()
	})
}

func TestFaultOnResizeChangesNothing(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		rig.Check(s, s.victim.write(s.victim.Size()-10, rig.Compressible(4, 3*faultPage)))
		s.fail(memstore.Truncate, syscall.EIO)
		s.expect(s.victim.Truncate(0), syscall.EIO, "a truncation")
		s.fail(memstore.Allocate, syscall.ENOSPC)
		s.expect(s.victim.Allocate(unix.FALLOC_FL_ZERO_RANGE, 0, 4*faultPoolSize), syscall.ENOSPC, "fallocate")
	})
}

func TestFaultOfAStalledStoreHoldsUpNoOtherFile(t *testing.T) {
	for name, op := range map[string]memstore.Op{
		"read": memstore.Read, "write": memstore.Write, "reserve": memstore.Reserve,
		"truncate": memstore.Truncate, "sync": memstore.Sync,
	} {
		t.Run(name, func(t *testing.T) {
			inFaultScenes(t, func(s faultScene) {
				entered, resume := s.stall(op, nil)
				var stalled errgroup.Group
				stalled.Go(func() error {
					return errors.Join(s.victim.write(1, rig.Compressible(4, faultPoolSize)),
						s.victim.make(edit{kind: truncateEdit, off: faultPoolSize}), s.victim.Sync(false))
				})
				<-entered
				s.useBystander()
				resume()
				rig.Check(s, stalled.Wait())
			})
		})
	}
}

func TestFaultOfASlowReadIsSharedAndNeverOvertakesAWrite(t *testing.T) {
	inFaultScenes(t, func(s faultScene) {
		entered, resume := s.stall(memstore.Read, nil)
		var calls errgroup.Group
		var waiting atomic.Int32
		request := func() *cache.Request {
			return &cache.Request{BeforeWait: sync.OnceFunc(func() { waiting.Add(1) })}
		}
		for range 4 {
			calls.Go(func() error {
				r := request()
				defer r.Release()
				_, err := s.victim.Read(r, 0, faultPage)
				return err
			})
		}
		<-entered
		fresh := rig.Random(1, faultPage)
		calls.Go(func() error { return s.victim.Write(request(), fresh, 0) })
		for waiting.Load() < 5 {
			runtime.Gosched()
		}
		resume()
		rig.Check(s, calls.Wait())
		copy(s.victim.want, fresh)
		if reads := s.victim.Counters().BackingReads; reads != 1 {
			s.Errorf("four misses on one page made %d reads, want 1", reads)
		}
	})
}

// The store panics if a frame changes under it.
func TestFrameStandsStillDuringItsWriteBack(t *testing.T) {
	for name, change := range map[string]edit{
		"write":    {kind: writeEdit, off: 10, n: 3, data: []byte("new")},
		"append":   {kind: writeEdit, off: 2*faultPoolSize + 100, n: 3, data: []byte("new")},
		"truncate": {kind: truncateEdit, off: 10},
		"punch":    {kind: allocateEdit, off: 10, n: 3, mode: unix.FALLOC_FL_KEEP_SIZE | unix.FALLOC_FL_PUNCH_HOLE},
	} {
		t.Run(name, func(t *testing.T) {
			inFaultScenes(t, func(s faultScene) {
				rig.Check(s, s.victim.write(change.off&^(faultPage-1), rig.Random(1, 100)))
				entered, resume := s.stall(memstore.Write, nil)
				var calls errgroup.Group
				calls.Go(s.victim.Flush)
				<-entered
				calls.Go(func() error { return s.victim.make(change) })
				s.useBystander() // gives the change its time, and would reuse the frame
				resume()
				rig.Check(s, calls.Wait())
			})
		})
	}
}
