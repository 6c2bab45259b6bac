package integration

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// cutPower kills the daemon, lets the users of the mount go, drops all that the
// backing filesystem has not committed, and mounts again.
func cutPower(m *rig.Mount, volume *rig.Loop, letGo func()) {
	m.Kill()
	letGo()
	m.Detach() // even a stale mount holds on to passthrough files
	volume.CutPower()
	m.Start()
}

func mountOnVolume(t *testing.T, volume *rig.Loop, flags ...string) *rig.Mount {
	return rig.NewMount(t, rig.Options{Backing: volume.Dir, Flags: flags})
}

// durableWay writes data at off, and returns once that is acknowledged as durable.
type durableWay struct {
	name      string
	openFlags int
	write     func(m *rig.Mount, d *descriptor, data []byte, off int64)
}

func writeThen(sync func(fd int) error) func(*rig.Mount, *descriptor, []byte, int64) {
	return func(_ *rig.Mount, d *descriptor, data []byte, off int64) {
		d.write(data, off)
		rig.Check(d.t, sync(d.fd))
	}
}

func writeWithFlags(flags int) func(*rig.Mount, *descriptor, []byte, int64) {
	return func(_ *rig.Mount, d *descriptor, data []byte, off int64) {
		n, err := unix.Pwritev2(d.fd, [][]byte{data}, off, flags)
		rig.Check(d.t, err)
		expectSame(d.t, "bytes written", n, len(data))
	}
}

// storeThen writes through a mapping.
func storeThen(sync func(m *rig.Mount, d *descriptor, memory []byte) error) func(*rig.Mount, *descriptor, []byte, int64) {
	return func(m *rig.Mount, d *descriptor, data []byte, off int64) {
		d.truncate(off + int64(len(data)))
		memory, unmap := d.mapShared(int(off) + len(data))
		defer unmap()
		copy(memory[off:], data)
		rig.Check(d.t, sync(m, d, memory))
		m.Kill() // unmapping would write the pages
	}
}

var durableWays = []durableWay{
	{"fsync", 0, writeThen(unix.Fsync)},
	{"fdatasync", 0, writeThen(unix.Fdatasync)},
	{"O_SYNC", unix.O_SYNC, writeWithFlags(0)},
	{"O_DSYNC", unix.O_DSYNC, writeWithFlags(0)},
	{"O_DSYNC with O_DIRECT", unix.O_DSYNC | unix.O_DIRECT, writeWithFlags(0)},
	{"RWF_SYNC", 0, writeWithFlags(unix.RWF_SYNC)},
	{"RWF_DSYNC", 0, writeWithFlags(unix.RWF_DSYNC)},
	{"io_submit with O_DSYNC", unix.O_DSYNC | unix.O_DIRECT, submitWithFlags(0)},
	{"io_submit with RWF_DSYNC", unix.O_DIRECT, submitWithFlags(unix.RWF_DSYNC)},
	{"msync", 0, storeThen(func(_ *rig.Mount, _ *descriptor, memory []byte) error { return unix.Msync(memory, unix.MS_SYNC) })},
	{"fsync of a mapped file", 0, storeThen(func(_ *rig.Mount, d *descriptor, _ []byte) error { return unix.Fsync(d.fd) })},
	{"dbcachefs sync with a mapped file", 0, storeThen(func(m *rig.Mount, _ *descriptor, _ []byte) error { return control.Sync(m.Point) })},
	{"fsync of another descriptor", 0, func(m *rig.Mount, d *descriptor, data []byte, off int64) {
		d.write(data, off)
		other := openPath(d.t, m.Path("file"), unix.O_RDONLY)
		defer other.close()
		other.sync()
	}},
	{"fsync after the writer has closed", 0, func(m *rig.Mount, d *descriptor, data []byte, off int64) {
		d.write(data, off)
		d.close()
		*d = *openPath(d.t, m.Path("file"), unix.O_RDONLY)
		d.sync()
	}},
	{"dbcachefs sync", 0, func(m *rig.Mount, d *descriptor, data []byte, off int64) {
		d.write(data, off)
		expectSame(d.t, "exit status", m.CLI("sync", m.Point).Code, 0)
	}},
	{"dbcachefs unmount", 0, func(m *rig.Mount, d *descriptor, data []byte, off int64) {
		d.write(data, off)
		d.close()
		m.Unmount()
	}},
}

func TestEachWayOfSyncingSurvivesAPowerCut(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ cache, flags string }{
		{"on", "--write-mode back"},
		{"on", "--write-mode through"},
		{"off", "--write-mode back"},
		{"kernel", "--write-mode back"},
	} {
		t.Run("cache="+c.cache+" "+c.flags, func(t *testing.T) {
			t.Parallel()
			volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
			m := mountOnVolume(t, volume, append(strings.Fields(c.flags), "--cache-size", "4MiB")...)
			excuseHints(m)
			rig.Check(t, unix.Setxattr(m.Point, "user.dbcachefs.cache", []byte(c.cache), 0))
			var want []byte
			createPath(t, m.Path("file"), nil).close()
			m.Remount()
			for i, way := range durableWays {
				if c.cache == "kernel" && way.openFlags&unix.O_DIRECT != 0 { // would need aligned writes
					continue
				}
				t.Log(way.name)
				// Each write covers old bytes, and ends the file inside a new block.
				data, off := rig.Random(uint64(i), 30_001), max(0, len(want)-10_000)
				want = append(want[:off], data...)
				d := openPath(t, m.Path("file"), unix.O_RDWR|way.openFlags)
				flushes := volume.Stats().Flushes
				way.write(m, d, data, int64(off))
				if volume.Stats().Flushes == flushes {
					t.Errorf("%s did not flush the device's own cache", way.name)
				}
				cutPower(m, volume, d.close)
				expectContent(t, m.Path("file"), want)
			}
		})
	}
}

func TestSyncedNamesAndSizesSurviveAPowerCut(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
	m := mountOnVolume(t, volume, "--cache-size", "4MiB")
	content := rig.Random(1, 50_000)
	d := createPath(t, m.Path("new"), content)
	d.sync()
	rig.Check(t, os.Rename(m.Path("new"), m.Path("final")))
	dir := openPath(t, m.Point, unix.O_RDONLY)
	dir.sync()
	cutPower(m, volume, func() { d.close(); dir.close() })
	expectContent(t, m.Path("final"), content)

	d = openPath(t, m.Path("final"), unix.O_RDWR)
	d.truncate(1000)
	rig.Check(t, unix.Fdatasync(d.fd))
	cutPower(m, volume, d.close)
	expectContent(t, m.Path("final"), content[:1000])
}

func TestUnsyncedWritesReachTheBackingFileUnasked(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size", "16MiB")
	content := rig.Random(1, 10_000)
	createPath(t, m.Path("kept open"), content)
	rig.Eventually(t, "write-back", func() bool { return m.Stats().DirtyPages == 0 })
	expectContent(t, m.BackingPath("kept open"), content)
}
