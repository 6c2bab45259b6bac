package integration

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestSyncAndUnmountReachVolumesBelowTheDirectory(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"sync", "unmount"} {
		t.Run(command, func(t *testing.T) {
			volume, dir := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20}), rig.Dir(t)
			putContent(t, volume.Dir+"/old", nil)
			volume.Remount()
			rig.Check(t, errors.Join(os.MkdirAll(dir+"/a/wal", 0o755), unix.Mount(volume.Dir, dir+"/a/wal", "", unix.MS_BIND, "")))
			t.Cleanup(func() { _ = unix.Unmount(dir+"/b/wal", unix.MNT_DETACH) })
			m := rig.NewMount(t, rig.Options{Backing: dir, InPlace: true})
			rig.Check(t, errors.Join(os.Rename(m.Path("a"), m.Path("b")),
				os.Rename(m.Path("b/wal/old"), m.Path("b/wal/renamed")), os.Mkdir(m.Path("b/wal/made"), 0o755)))
			putContent(t, m.Path("b/wal/closed"), []byte("content"))
			if command == "sync" {
				expectSame(t, "dbcachefs sync", m.CLI("sync", m.Point).Code, 0)
				m.Kill()
				m.Detach()
			} else {
				m.Unmount()
			}
			rig.Check(t, errors.Join(unix.Unmount(dir+"/b/wal", unix.MNT_DETACH), os.Remove(dir+"/b/wal")))
			volume.CutPower()
			expectSame(t, "the names", rig.Run(t, "ls", volume.Dir), "closed\nlost+found\nmade\nrenamed\n")
			expectContent(t, volume.Dir+"/closed", []byte("content"))
		})
	}
}

// commitBySQLite makes and deletes a journal as SQLite does, up to the directory's sync.
func commitBySQLite(t *testing.T, journal string, syncDirectory func()) {
	t.Helper()
	d := createPath(t, journal, []byte("old pages"))
	d.sync()
	syncDirectory()
	d.close()
	rig.Check(t, os.Remove(journal))
}

func TestDeletedJournalStaysDeletedIfTheDaemonDiesAtOnce(t *testing.T) {
	t.Parallel()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
	m := mountOnVolume(t, volume)
	for commits, name := range []string{"db-journal", "db-journal", "db-mj1A2B3C94D"} {
		dir := openPath(t, m.Point, unix.O_RDONLY)
		for range commits {
			commitBySQLite(t, m.Path(name), dir.sync)
			dir.sync()
		}
		commitBySQLite(t, m.Path(name), dir.sync)
		cutPower(m, volume, dir.close)
		expectErrno(t, fmt.Sprint(name, " after ", commits+1, " commits"), unix.Access(m.Path(name), unix.F_OK), unix.ENOENT)
	}
}

func TestSyncingADeletedJournalEarlyAddsNoFlush(t *testing.T) {
	t.Parallel()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20})
	m := mountOnVolume(t, volume)
	dir := openPath(t, m.Point, unix.O_RDONLY)
	const commits = 12
	for _, extra := range []bool{true, false} {
		flushes := func(name string) int64 {
			before := volume.Stats().Flushes
			for range commits {
				if commitBySQLite(t, m.Path(name), dir.sync); extra {
					dir.sync()
				}
			}
			return volume.Stats().Flushes - before
		}
		// A sync for each commit would add at least one flush to each.
		if journal, other := flushes("db-journal"), flushes("other"); journal > other+commits/2 {
			t.Errorf("synchronous=extra is %v: %d flushes, against %d for another name", extra, journal, other)
		}
	}
}
