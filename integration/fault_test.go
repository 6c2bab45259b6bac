package integration

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// onFaultyVolumes runs test with the compressed tier off and on.
func onFaultyVolumes(t *testing.T, test func(t *testing.T, m *rig.Mount, volume *rig.Loop)) {
	t.Parallel()
	for _, compress := range []string{"off", "on"} {
		t.Run("compress="+compress, func(t *testing.T) {
			// Without a journal, ext4 itself outlives a device that fails for a while.
			volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20, MkfsFlags: []string{"-O", "^has_journal", "-e", "continue"}})
			test(t, mountOnVolume(t, volume, "--cache-size", "1MiB", "--compress", compress), volume)
		})
	}
}

// syncAfterFault allows for failures that came before the fault ended, each of which is reported once.
func syncAfterFault(d *descriptor) {
	d.t.Helper()
	rig.Eventually(d.t, "fsync to succeed", func() bool { return unix.Fsync(d.fd) == nil })
}

func TestFaultFullVolume(t *testing.T) {
	onFaultyVolumes(t, func(t *testing.T, m *rig.Mount, _ *rig.Loop) {
		old := rig.Compressible(1, 2<<20)
		table, sparse := createPath(t, m.Path("table"), old), createPath(t, m.Path("sparse"), nil)
		sparse.truncate(1 << 20)
		putContent(t, m.Path("ballast"), old)
		growing, content, size := createPath(t, m.Path("growing"), nil), rig.Compressible(2, 16<<20), 0
		for _, step := range []int{100_000, 4096} {
			var err error
			for err == nil {
				var n int
				n, err = unix.Pwrite(growing.fd, content[size:size+step], int64(size))
				size += max(n, 0)
			}
			expectErrno(t, "an append", err, unix.ENOSPC)
		}
		expectErrno(t, "a write into a hole", errorOf(unix.Pwrite(sparse.fd, old[:1<<20], 0)), unix.ENOSPC)

		// What write accepted must not fail later: PostgreSQL would panic.
		growing.sync()
		sparse.sync()
		growing.expectAt(0, content[:size])
		fresh := rig.Compressible(3, len(old))
		table.write(fresh, 0)
		table.sync()

		rig.Check(t, os.Remove(m.Path("ballast")))
		rig.Eventually(t, "space", func() bool { return errorOf(unix.Pwrite(growing.fd, content[size:size+1<<20], int64(size))) == nil })
		growing.sync()
		expectContent(t, m.BackingPath("growing"), content[:size+1<<20])
		expectContent(t, m.BackingPath("table"), fresh)
	})
}

func TestFaultDeviceErrors(t *testing.T) {
	onFaultyVolumes(t, func(t *testing.T, m *rig.Mount, volume *rig.Loop) {
		m.ExpectLog("input/output error")
		content, cached := rig.Compressible(1, 65536), rig.Compressible(2, 65536)
		putContent(t, m.BackingPath("cold"), content)
		cold, warm := openPath(t, m.Path("cold"), unix.O_RDONLY), createPath(t, m.Path("warm"), cached)
		cold.sync()
		warm.sync()

		mend := volume.Break()
		expectErrno(t, "a read", errorOf(unix.Pread(cold.fd, make([]byte, 100), 0)), unix.EIO)
		copy(cached[5000:], "written during the fault")
		warm.write(cached[5000:6000], 5000)
		for range 2 {
			expectErrno(t, "fsync", unix.Fsync(warm.fd), unix.EIO)
		}
		expectErrno(t, "a synchronous write", errorOf(unix.Pwritev2(warm.fd, [][]byte{cached[:10]}, 0, unix.RWF_DSYNC)), unix.EIO)
		warm.expect(cached)

		mend()
		cold.expect(content)
		syncAfterFault(warm)
		expectContent(t, m.BackingPath("warm"), cached)
	})
}

func TestFaultStalledVolume(t *testing.T) {
	onFaultyVolumes(t, func(t *testing.T, m *rig.Mount, volume *rig.Loop) {
		content := rig.Compressible(1, 3<<20)
		putContent(t, m.BackingPath("bystander"), content)
		files := make([]*descriptor, 8)
		for i := range files {
			files[i] = createPath(t, m.Path(fmt.Sprint(i)), content[:8192])
			files[i].sync()
		}
		writesBefore := m.Stats().Requests["WRITE"]

		thaw := volume.Freeze()
		var stalled errgroup.Group
		for i, d := range files { // half of them need new blocks, half stall in write-back
			stalled.Go(func() error {
				return errors.Join(errorOf(unix.Pwrite(d.fd, content[:8192], int64(i%2*8192))), unix.Fsync(d.fd))
			})
		}
		rig.Eventually(t, "the writes to arrive", func() bool { return m.Stats().Requests["WRITE"] >= writesBefore+int64(len(files)) })
		expectContent(t, m.Path("bystander"), content)
		thaw()
		rig.Check(t, stalled.Wait())
		expectContent(t, m.BackingPath("1"), append(content[:8192:8192], content[:8192]...))
	})
}

func TestFaultReadOnlyVolume(t *testing.T) {
	onFaultyVolumes(t, func(t *testing.T, m *rig.Mount, volume *rig.Loop) {
		content := rig.Compressible(1, 2<<20)
		putContent(t, m.Path("file"), content)
		rig.Eventually(t, "the volume to become read-only", func() bool {
			return unix.Mount("", volume.Dir, "", unix.MS_REMOUNT|unix.MS_RDONLY, "") == nil
		})
		for range 2 {
			expectContent(t, m.Path("file"), content)
			expectErrno(t, "opening to write", errorOf(unix.Open(m.Path("file"), unix.O_WRONLY|unix.O_CLOEXEC, 0)), unix.EROFS)
			expectErrno(t, "creating", os.WriteFile(m.Path("new"), nil, 0o644), unix.EROFS)
			expectErrno(t, "truncating", os.Truncate(m.Path("file"), 0), unix.EROFS)
			expectErrno(t, "unlinking", os.Remove(m.Path("file")), unix.EROFS)
			m.Remount()
		}
		rig.Check(t, unix.Mount("", volume.Dir, "", unix.MS_REMOUNT, ""))
		createPath(t, m.Path("new"), content).sync()
		expectContent(t, m.BackingPath("new"), content)
	})
}

func TestFaultOutOfDescriptors(t *testing.T) {
	m := newSmallMount(t)
	m.ExpectLog("too many open files")
	content := rig.Random(1, 10_001)
	early := createPath(t, m.Path("early"), content)
	var limit unix.Rlimit
	rig.Check(t, unix.Prlimit(m.Daemon.PID, unix.RLIMIT_NOFILE, nil, &limit))
	rig.Check(t, unix.Prlimit(m.Daemon.PID, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 64, Max: limit.Max}, nil))

	var open []*os.File
	var err error
	for err == nil && len(open) < 64 {
		var f *os.File
		if f, err = os.Create(m.Path(fmt.Sprint(len(open)))); err == nil {
			open, err = append(open, f), errorOf(f.Write(content))
		}
	}
	early.write(content, int64(len(content)))
	early.sync()
	for _, f := range open {
		rig.Check(t, errors.Join(f.Sync(), f.Close()))
	}
	if !errors.Is(err, unix.EMFILE) && !errors.Is(err, unix.ENFILE) {
		t.Fatalf("after %d files: got %v, want too many open files", len(open), err)
	}

	rig.Eventually(t, "descriptors", func() bool { return os.WriteFile(m.Path("late"), content, 0o644) == nil })
	early.close()
	m.Unmount()
	expectContent(t, m.BackingPath("early"), append(content, content...))
	for i := range open {
		expectContent(t, m.BackingPath(fmt.Sprint(i)), content)
	}
}

func TestFaultUnmountThatCannotFlushNamesTheFiles(t *testing.T) {
	onFaultyVolumes(t, func(t *testing.T, m *rig.Mount, _ *rig.Loop) {
		m.ExpectLog("not permitted|stuck")
		content := rig.Compressible(1, 8192)
		d := createPath(t, m.Path("stuck"), make([]byte, len(content)))
		d.sync()
		rig.Run(t, "chattr", "+i", m.BackingPath("stuck"))
		d.write(content, 0)
		d.close()
		putContent(t, m.Path("healthy"), content)

		for _, command := range []string{"sync", "unmount"} {
			if r := m.CLI(command, m.Point); r.Code != 1 || !strings.Contains(r.Stderr, "stuck") || strings.Contains(r.Stderr, "healthy") {
				t.Fatalf("%s: exit status %d: %s", command, r.Code, r.Stderr)
			}
		}
		expectContent(t, m.Path("stuck"), content)
		expectContent(t, m.BackingPath("healthy"), content)

		rig.Run(t, "chattr", "-i", m.BackingPath("stuck"))
		rig.Eventually(t, "the background retry", func() bool { return m.Stats().DirtyPages == 0 })
		m.Unmount()
		expectContent(t, m.BackingPath("stuck"), content)
	})
}

func TestFaultOnSyncThroughAReadOnlyDescriptor(t *testing.T) {
	onFaultyVolumes(t, func(t *testing.T, m *rig.Mount, volume *rig.Loop) {
		m.ExpectLog("write-back failed")
		content := rig.Compressible(1, 65536)
		putContent(t, m.Path("file"), content)
		rig.Eventually(t, "the daemon to close the file", func() bool { return len(m.OpenFiles()) == 0 })
		reader := openPath(t, m.Path("file"), unix.O_RDONLY)
		mend := volume.Break()
		if unix.Fsync(reader.fd) == nil { // which errno is up to ext4
			t.Fatal("fsync succeeded on a broken device")
		}
		mend()
		syncAfterFault(reader)
		expectContent(t, m.BackingPath("file"), content)
	})
}
