package integration

import (
	"os"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The file's unaligned end shares a block of 64 KiB with pages that are written directly.
func TestTailOfALargeBlockLeavesItsNeighboursAlone(t *testing.T) {
	t.Parallel()
	if os.Getpagesize() < 64<<10 && !rig.KernelAtLeast(6, 12) {
		t.Skip("before Linux 6.12, no block is larger than a page of memory")
	}
	volume := rig.NewSlowLoop(t, rig.LoopOptions{Size: 320 << 20, FS: "xfs", MkfsFlags: []string{"-b", "size=65536"}})
	m := mountOnVolume(t, volume.Loop)
	want := rig.Random(1, 120_000)
	d := createPath(t, m.Path("table"), want)
	d.sync()
	expectSame(t, "dbcachefs sync", m.CLI("sync", m.Point).Code, 0)
	overwrite := func(off, n int) {
		copy(want[off:], rig.Random(uint64(off), n))
		d.write(want[off:off+n], int64(off))
	}

	// Write-back in the background takes two pages of the first block, and then the tail.
	volume.SetSpeed(rig.Speed{WriteLatency: 300 * time.Millisecond})
	overwrite(0, 4096)
	overwrite(8192, 4096)
	overwrite(119_000, 1000)
	rig.Eventually(t, "write-back", func() bool { _, writes := volume.Waiting(); return writes > 0 })
	time.Sleep(100 * time.Millisecond)
	overwrite(65536, 4096)
	overwrite(73728, 4096)
	d.sync()

	volume.SetSpeed(rig.Speed{})
	d.close()
	m.Unmount()
	expectContent(t, m.BackingPath("table"), want)
}
