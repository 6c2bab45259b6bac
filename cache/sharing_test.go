package cache_test

import (
	"syscall"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// sharedFile is a file that clients may use.
type sharedFile struct {
	*modelFile
	t     *testing.T
	pool  *cache.Pool
	state *shared.File
	end   int64 // of the latest commit
}

func newSharedFile(t *testing.T) *sharedFile {
	pool := openQuietPool(t, cache.Config{Size: 4096 * faultPage})
	f := addModelFile(pool, 1, rig.Random(1, 1024*faultPage))
	number, _ := f.Share()
	return &sharedFile{modelFile: f, t: t, pool: pool, state: &pool.SharedMemory().Control.Files[number]}
}

func (f *sharedFile) isLog() bool { return f.state.State.Load()&shared.StateLog != 0 }

func (f *sharedFile) append() {
	rig.Check(f.t, f.write(f.end, rig.Random(uint64(f.end), 512)))
	f.end += 512
}

func (f *sharedFile) commit() {
	f.append()
	rig.Check(f.t, f.Sync(true))
}

// A client does not sync a log: it takes all earlier writes to be durable.
func TestFileIsALogOnlyWhileAllOfItIsDurable(t *testing.T) {
	for name, change := range map[string]func(*sharedFile) error{
		"write":     func(f *sharedFile) error { f.append(); return f.Flush() },
		"truncate":  func(f *sharedFile) error { return f.Truncate(f.Size() + 512) },
		"fallocate": func(f *sharedFile) error { return f.Allocate(0, f.Size(), 512) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newSharedFile(t)
			for range 8 {
				f.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
					if call.Op == memstore.Sync {
						fault.Err = change(f)
					}
					return fault
				})
				if f.commit(); f.isLog() {
					t.Fatal("it is a log, although it changed during its sync")
				}
			}
			f.store.SetHook(nil)
			if f.commit(); !f.isLog() {
				f.commit()
			}
			if !f.isLog() {
				t.Fatal("it does not become a log")
			}
			if rig.Check(t, change(f)); f.isLog() {
				t.Error("it stays a log after the change")
			}
		})
	}
}

func TestLogSurvivesAReplicaButNotAReader(t *testing.T) {
	f := newSharedFile(t)
	for range 2 {
		rig.Check(t, f.checkRead(0, faultPage))
		f.commit()
	}
	for range 200 {
		page := rig.Random(uint64(f.end), 2*faultPage)
		aligned, err := syscall.Mmap(-1, 0, len(page), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_PRIVATE|syscall.MAP_ANON)
		rig.Check(t, err)
		copy(aligned, page)
		_, err = f.store.WriteAt([][]byte{aligned}, 0) // as a client does
		rig.Check(t, err)
		rig.Check(t, syscall.Munmap(aligned))
		copy(f.want, page)
		f.end++
		f.pool.Absorb([]cache.ClientCall{{File: f.File, Kind: cache.CallWrite, Length: 2 * faultPage}, {File: f.File, Kind: cache.CallSync}}, 0)
		if rig.Check(t, f.checkRead(100, faultPage)); !f.isLog() {
			t.Fatal("a read for each commit has ended the log")
		}
	}
	for range 200 {
		rig.Check(t, f.checkRead(0, faultPage))
	}
	if f.isLog() {
		t.Error("a file that is only read stays a log")
	}
}

func TestLogSurvivesAResetThatKeepsItsSize(t *testing.T) {
	f := newSharedFile(t)
	f.commit()
	f.commit()
	for _, size := range []int64{f.Size(), faultPage} {
		same := size == f.Size()
		if rig.Check(t, f.Reset(func() (int64, error) { return size, nil })); f.isLog() != same {
			t.Errorf("after a reset to %d bytes, being a log is %t", size, f.isLog())
		}
	}
}

func TestPagesThatAClientWillNeedAreReadOnce(t *testing.T) {
	f := newSharedFile(t)
	f.pool.Absorb([]cache.ClientCall{{File: f.File, Kind: cache.CallWillNeed, Offset: 40 * faultPage, Length: 4 * faultPage}}, 0)
	rig.Check(t, f.checkRead(40*faultPage, 4*faultPage))
	if c := f.Counters(); c.Misses != 0 || c.Hits != 4 || c.BackingReads != 1 {
		t.Errorf("%d misses, %d hits and %d reads; want 0, 4 and 1", c.Misses, c.Hits, c.BackingReads)
	}
}
