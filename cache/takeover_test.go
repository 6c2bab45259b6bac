package cache_test

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// lineage is a pool and its successors, with one file.
type lineage struct {
	*testing.T
	config cache.Config
	pool   *cache.Pool
	file   *modelFile
}

func newLineage(t *testing.T) *lineage {
	t.Parallel()
	l := &lineage{T: t, config: cache.Config{Size: 1024 * faultPage, Compress: "off", Log: slog.New(slog.DiscardHandler)}}
	var err error
	l.pool, err = cache.New(l.config)
	rig.Check(t, err)
	l.config.Takeover.Descriptors, err = l.pool.Descriptors()
	rig.Check(t, err)
	t.Cleanup(func() {
		if l.pool != nil {
			l.pool.Close()
		}
		for _, fd := range l.config.Takeover.Descriptors {
			unix.Close(fd)
		}
	})
	l.file = addModelFile(l.pool, 7, rig.Random(1, 512*faultPage))
	return l
}

func (l *lineage) succeed() (err error) {
	if l.pool != nil {
		l.pool.Detach()
	}
	l.pool, err = cache.New(l.config)
	return err
}

func (l *lineage) takeOver() {
	rig.Check(l, l.succeed())
	l.file.File = l.pool.Add(7, l.file.store, int64(len(l.file.store.Bytes())))
	rig.Check(l, l.pool.FinishTakeover())
}

func (l *lineage) fail(op memstore.Op) {
	l.file.store.SetHook(func(call memstore.Call) (fault memstore.Fault) {
		if call.Op == op {
			fault.Err = syscall.EDQUOT
		}
		return fault
	})
}

func TestTakeoverKeepsCleanAndDirtyPages(t *testing.T) {
	for name, c := range map[string]struct {
		change       func(*cache.Config)
		fewest, most int64 // resident pages
	}{
		"warm":    {func(*cache.Config) {}, 514, 514},
		"cold":    {func(c *cache.Config) { c.Takeover.Cold = true }, 3, 3},
		"smaller": {func(c *cache.Config) { c.Size, c.Policy = 64*faultPage, "lru" }, 48, 64},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLineage(t)
			l.fail(memstore.Write)
			rig.Check(t, l.file.checkWhole())
			rig.Check(t, l.file.write(100, []byte("changed")))
			rig.Check(t, l.file.write(l.file.Size()+faultPage-2, []byte("appended")))
			c.change(&l.config)
			l.takeOver()
			l.takeOver()
			if got := l.file.Counters(); got.ResidentPages < c.fewest || got.ResidentPages > c.most || got.DirtyPages != 3 {
				t.Errorf("the successor has %d pages, %d of them dirty", got.ResidentPages, got.DirtyPages)
			}
			l.file.store.SetHook(nil)
			rig.Check(t, l.file.checkWhole())
			_ = l.file.Sync(false) // a write-back may have failed
			rig.Check(t, l.file.checkStored())
		})
	}
}

func TestTakeoverReportsAFailedWriteBack(t *testing.T) {
	l := newLineage(t)
	l.fail(memstore.Write)
	rig.Check(t, l.file.write(0, []byte("changed")))
	_ = l.file.Flush()
	l.file.store.SetHook(nil)
	rig.Check(t, l.file.Flush())
	l.takeOver()
	if err := l.file.Sync(false); !errors.Is(err, syscall.EDQUOT) {
		t.Errorf("the first sync returned %v", err)
	}
	rig.Check(t, l.file.checkStored())
	l.takeOver()
	rig.Check(t, l.file.checkStored())
}

func TestTakeoverKnowsWhatAFailedSyncLoses(t *testing.T) {
	for _, evicted := range []bool{false, true} {
		t.Run(fmt.Sprint("evicted=", evicted), func(t *testing.T) {
			l := newLineage(t)
			l.config.Takeover.Cold = true
			rig.Check(t, l.file.write(0, []byte("changed")))
			if rig.Check(t, l.file.Flush()); evicted {
				l.file.Advise(hint.DontNeed, hint.Whole)
			}
			l.takeOver()
			l.fail(memstore.Sync)
			if l.file.Sync(false) == nil {
				t.Fatal("the sync succeeded")
			}
			l.file.store.SetHook(nil)
			l.takeOver()
			_ = l.file.Sync(false) // may report that failure again
			if err := l.file.checkStored(); evicted != errors.Is(err, syscall.EIO) || !evicted && err != nil {
				t.Errorf("a later sync returned %v", err)
			}
		})
	}
}

func TestTakeoverRefusesWhatItCannotTrust(t *testing.T) {
	const pageRecords, fileRecords, firstRow = 2, 4, 4096
	overwrite := func(fd int, off int64, data []byte) func(*lineage) {
		return func(l *lineage) {
			_, err := unix.Pwrite(l.config.Takeover.Descriptors[fd], data, off)
			rig.Check(l, err)
		}
	}
	for name, c := range map[string]struct {
		damage    func(*lineage)
		complaint string
	}{
		"a changed page number": {overwrite(pageRecords, firstRow+24, []byte{9}), "checksum"},
		"a vanished page":       {overwrite(pageRecords, firstRow+24, make([]byte, 24)), "in place of"},
		"no changes":            {overwrite(fileRecords, 16, make([]byte, 1024)), "header"},
		"a later version":       {overwrite(fileRecords, 8, []byte{99}), "version 99"},
		"another page size":     {func(l *lineage) { l.config.PageSize = 8192 }, "page size"},
		"a file that is gone":   {func(*lineage) {}, "not found"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLineage(t)
			l.fail(memstore.Write)
			rig.Check(t, l.file.write(0, rig.Random(2, 3*faultPage)))
			l.pool.Detach()
			l.pool = nil
			c.damage(l)
			err := l.succeed()
			if err == nil {
				err = l.pool.FinishTakeover()
			}
			if err == nil || !strings.Contains(err.Error(), c.complaint) {
				t.Errorf("got %v, want %q", err, c.complaint)
			}
		})
	}
}

// lastingStore outlives the processes that use it. It leaves syncing out, as the machine stays up.
type lastingStore struct{ *os.File }

func (s lastingStore) fd() int { return int(s.Fd()) }
func (s lastingStore) ReadAt(bufs [][]byte, off int64) (int, error) {
	return unix.Preadv(s.fd(), bufs, off)
}
func (s lastingStore) WriteAt(bufs [][]byte, off int64) (int, error) {
	return unix.Pwritev(s.fd(), bufs, off)
}
func (s lastingStore) Reserve(_, _ int64) error { return nil }
func (s lastingStore) Sync(bool) error          { return nil }
func (s lastingStore) Allocate(mode uint32, off, n int64) error {
	if mode&unix.FALLOC_FL_ZERO_RANGE != 0 { // not every filesystem has it
		if err := unix.Fallocate(s.fd(), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n); err != nil {
			return err
		}
	}
	return unix.Fallocate(s.fd(), mode&^unix.FALLOC_FL_ZERO_RANGE, off, n)
}

const heirVariable = "DBCACHEFS_TEST_HEIR"

func killedConfig(seed int) cache.Config {
	config := variedConfigs(seed + 1)[seed]
	config.Log = slog.New(slog.DiscardHandler)
	return config
}

// Each process takes over, repeats the edit that was under way, checks the file, and
// goes on with the same stream of edits until it is killed.
func TestTakeoverAfterAKillAtAnyMoment(t *testing.T) {
	if task := os.Getenv(heirVariable); task != "" {
		var seed int
		var last bool
		_, err := fmt.Sscan(task, &seed, &last)
		rig.Check(t, err)
		rig.Check(t, inheritAndEdit(t, seed, last))
		return
	}
	t.Parallel()
	var edits uint64
	for seed := range rig.Scale(8, 200) {
		pool, err := cache.New(killedConfig(seed))
		rig.Check(t, err)
		fds, err := pool.Descriptors()
		rig.Check(t, err)
		pool.Detach()
		var files []*os.File
		for _, name := range []string{"store", "count"} {
			f, err := os.Create(filepath.Join(t.TempDir(), name))
			rig.Check(t, err)
			files = append(files, f)
		}
		rig.Check(t, files[1].Truncate(8))
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "memory"))
		}
		const kills = 20
		for round := range kills + 1 {
			runHeir(t, files, seed, round == kills)
		}
		edits += mapCount(t, int(files[1].Fd())).Load()
		for _, f := range files {
			f.Close()
		}
	}
	if t.Logf("%d edits", edits); edits == 0 {
		t.Error("every process was killed before its first edit")
	}
}

func runHeir(t *testing.T, files []*os.File, seed int, last bool) {
	ready, signal, err := os.Pipe()
	rig.Check(t, err)
	defer ready.Close()
	var out strings.Builder
	heir := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=1m")
	heir.Env = append(os.Environ(), heirVariable+"="+strconv.Itoa(seed)+" "+strconv.FormatBool(last))
	heir.ExtraFiles, heir.Stdout, heir.Stderr = append([]*os.File{signal}, files...), &out, &out
	rig.Check(t, heir.Start())
	signal.Close()
	if _, _ = ready.Read(make([]byte, 1)); !last {
		time.Sleep(rand.N(time.Duration(200<<rand.N(7)) * time.Microsecond))
		_ = heir.Process.Kill() // it may have failed by itself
	}
	if err := heir.Wait(); err != nil && (heir.ProcessState.Exited() || out.Len() > 0) {
		t.Fatalf("seed %d: %v\n%s", seed, err, &out)
	}
}

func mapCount(t *testing.T, fd int) *atomic.Uint64 {
	memory, err := unix.Mmap(fd, 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(t, err)
	return (*atomic.Uint64)(unsafe.Pointer(&memory[0]))
}

func inheritAndEdit(t *testing.T, seed int, last bool) error {
	const signalFD, storeFD, countFD = 3, 4, 5
	config, store, acknowledged := killedConfig(seed), lastingStore{os.NewFile(storeFD, "store")}, mapCount(t, countFD)
	edits, f := newOpSource(config, uint64(seed), 0), &modelFile{}
	for range acknowledged.Load() {
		f.want = edits.edit(int64(len(f.want))).applied(f.want)
	}
	others := newOpSource(config, rand.Uint64(), 1)
	config.Takeover = cache.Takeover{Descriptors: []int{6, 7, 8, 9, 10, 11}, Cold: others.IntN(4) == 0}
	pool, err := cache.New(config)
	rig.Check(t, err)
	st, err := store.Stat()
	rig.Check(t, err)
	unix.Close(signalFD)
	f.File = pool.Add(1, store, st.Size())
	rig.Check(t, pool.FinishTakeover())
	for first := true; err == nil; first = false {
		rig.Check(t, f.make(edits.edit(int64(len(f.want)))))
		switch roll := others.IntN(8); {
		case last:
			rig.Check(t, errors.Join(f.checkWhole(), f.Sync(false)))
			stored, err := os.ReadFile("/proc/self/fd/" + strconv.Itoa(storeFD))
			return errors.Join(err, rig.Differ(stored, f.want))
		case first:
			rig.Check(t, f.checkWhole())
		case roll == 0:
			err = f.Sync(true)
		case roll == 1:
			err = others.steer(pool, f.File)
		case roll < 5:
			err = f.checkRead(others.span())
		}
		acknowledged.Add(1)
	}
	return err
}
