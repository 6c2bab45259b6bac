package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// These are what docs/guarantees.md allows for each file that the kernel remembers, and
// on top of that for each that has pages in the cache.
const bytesPerKnownFile, bytesPerCachedFile = 1 << 10, 3 << 10

// expectMemoryBound takes the bytes that docs/guarantees.md allows beyond the fixed bound.
func expectMemoryBound(t *testing.T, m *rig.Mount, extra int64) {
	t.Helper()
	size, peak := m.Stats().CacheSize, m.PeakRSS()
	bound := size + size*8/100 + 32<<20 + extra
	t.Logf("peak RSS is %.1f MiB of %.1f MiB allowed, for a cache of %d MiB", float64(peak)/(1<<20), float64(bound)/(1<<20), size>>20)
	if peak > bound {
		t.Error("the daemon passed its memory bound")
	}
}

// expectSteadyCost calls part ten times. In the soak, where the parts are long
// enough to time, the daemon's late parts must not cost much more than its early ones.
func expectSteadyCost(t *testing.T, m *rig.Mount, part func(tenth int)) {
	t.Helper()
	used := func() time.Duration {
		var now unix.Timespec
		rig.Check(t, unix.ClockGettime(int32(^m.Daemon.PID<<3|2), &now)) // as clock_getcpuclockid(3) makes it
		return time.Duration(now.Nano())
	}
	var cost [10]time.Duration
	for tenth := range cost {
		before := used()
		part(tenth)
		cost[tenth] = (used() - before).Round(time.Millisecond)
	}
	t.Logf("the daemon's CPU time for each tenth: %v", cost)
	if early, late := max(cost[0], cost[1]), min(cost[8], cost[9]); rig.Soak() && late > 2*early {
		t.Errorf("the cost grew from %v to %v", early, late)
	}
}

func TestMemoryStaysWithinItsBoundUnderLoad(t *testing.T) {
	t.Parallel()
	for _, compress := range []string{"off", "on"} {
		t.Run("compress="+compress, func(t *testing.T) {
			size := rig.Scale(64, 512)
			m := rig.New(t, "--cache-size", fmt.Sprint(size, "MiB"), "--compress", compress)
			job := []string{"--numjobs=4", "--thread", fmt.Sprint("--size=", size*3/4, "m"), "--buffer_compress_percentage=70", "--refill_buffers"}
			rig.Fio(t, m.Point, append(job, "--rw=write", "--bs=1m")...)
			rig.Fio(t, m.Point, append(job, "--rw=randrw", "--rwmixread=80", "--bsrange=4k-64k", "--norandommap")...)
			rig.Fio(t, m.Point, append(job, "--rw=read", "--bs=128k")...)
			if s := m.Stats(); compress == "on" && s.CompressedHits == 0 {
				t.Error("the compressed tier took no part")
			}
			expectMemoryBound(t, m, 0)
		})
	}
}

func TestScaleManyFiles(t *testing.T) {
	t.Parallel()
	files := rig.Scale(3000, 100_000)
	m := rig.New(t, "--cache-size", "8MiB")
	idle := len(m.Descriptors())
	name := func(i int) string { return fmt.Sprint(i%100, "/", i) }
	for i := range 100 {
		rig.Check(t, os.Mkdir(m.Path(fmt.Sprint(i)), 0o755))
	}
	expectSteadyCost(t, m, func(tenth int) {
		for i := tenth * files / 10; i < (tenth+1)*files/10; i++ {
			putContent(t, m.Path(name(i)), rig.Random(uint64(i), 3000))
			expectContent(t, m.Path(name(i/2)), rig.Random(uint64(i/2), 3000))
		}
	})
	expectMemoryBound(t, m, int64(files)*bytesPerKnownFile+int64(min(files, m.Stats().Frames))*bytesPerCachedFile)
	rig.Eventually(t, "the daemon to close its descriptors", func() bool { return len(m.Descriptors()) <= idle+8 })
	m.Unmount()
	for i := 0; i < files; i += 7 {
		expectContent(t, m.BackingPath(name(i)), rig.Random(uint64(i), 3000))
	}
}

func TestScaleSparseTebibyte(t *testing.T) {
	m := newSmallMount(t)
	const size, length = 1 << 40, 5000
	writes := rig.Scale(1000, 20_000)
	d := createPath(t, m.Path("sparse"), nil)
	d.truncate(size)
	order := rand.New(rand.NewPCG(1, 1)).Perm(writes)
	offset := func(i int) int64 { return size - length - int64(order[i])*int64(size/writes) }
	expectSteadyCost(t, m, func(tenth int) {
		for i := tenth * writes / 10; i < (tenth+1)*writes/10; i++ {
			d.write(rig.Random(uint64(i), length), offset(i))
			d.expectAt(offset(i)-1<<20, make([]byte, length))
		}
	})
	d.sync()
	backing := openPath(t, m.BackingPath("sparse"), unix.O_RDONLY)
	for i := range writes {
		d.expectAt(offset(i), rig.Random(uint64(i), length))
	}
	backing.expectAt(offset(0), rig.Random(0, length))
	if st := backing.stat(); st.Size != size || st.Blocks*512 > int64(writes)*4*length {
		t.Errorf("the backing file has %d bytes and takes %d", st.Size, st.Blocks*512)
	}
	d.truncate(0)
	expectSame(t, "pages after truncation", m.Stats().ResidentPages, 0)
	expectMemoryBound(t, m, 0)
}

func TestScaleManyClients(t *testing.T) {
	m := newSmallMount(t)
	const clients, share = 256, 128 << 10
	createPath(t, m.Path("shared"), nil).truncate(clients * share)
	var all errgroup.Group
	for client := range clients {
		d := openPath(t, m.Path("shared"), unix.O_RDWR)
		all.Go(func() (err error) {
			got := make([]byte, share)
			for round := 0; round < rig.Scale(2, 20) && err == nil; round++ {
				data, off := rig.Compressible(uint64(round*clients+client), share), int64(client*share)
				err = errors.Join(errorOf(unix.Pwrite(d.fd, data, off)), unix.Fdatasync(d.fd), errorOf(unix.Pread(d.fd, got, off)), rig.Differ(got, data))
			}
			return err
		})
	}
	rig.Check(t, all.Wait())
	expectMemoryBound(t, m, clients*share) // each write that waits holds its bytes
}

// The quick form touches only a part of the cache, and shows that the rest costs nothing.
func TestScaleLargeCache(t *testing.T) {
	var machine unix.Sysinfo_t
	rig.Check(t, unix.Sysinfo(&machine))
	if uint64(machine.Unit)*machine.Totalram < 12<<30 {
		t.Skip("this test needs 12 GiB of memory")
	}
	t.Parallel()
	m := rig.New(t, "--cache-size", "8GiB", "--compress", "off")
	size := rig.Scale[int64](100<<20, 10<<30)
	d := createPath(t, m.Path("file"), nil)
	d.truncate(size)
	zeros := make([]byte, 1<<20)
	expectSteadyCost(t, m, func(tenth int) {
		for off := int64(tenth) * size / 10; off < int64(tenth+1)*size/10; off += 1 << 20 {
			d.expectAt(off, zeros)
		}
	})
	expectMemoryBound(t, m, 0)
	if resident := m.Stats().ResidentPages << 12; resident < min(size, 8<<30)*9/10 || m.PeakRSS() > 2*resident+64<<20 {
		t.Errorf("%d bytes are resident, and the peak RSS is %d", resident, m.PeakRSS())
	}
}
