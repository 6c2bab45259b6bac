package integration

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestBackingFilesystems(t *testing.T) {
	t.Parallel()
	for _, fs := range []string{"xfs", "btrfs", "tmpfs", "ramfs"} {
		t.Run(fs, func(t *testing.T) {
			t.Parallel()
			var dir string
			if fs == "tmpfs" || fs == "ramfs" {
				dir = rig.MountFS(t, fs, fs, "")
			} else {
				dir = rig.NewLoop(t, rig.LoopOptions{Size: 320 << 20, FS: fs}).Dir
			}
			backing, plain := dir+"/backing", dir+"/plain"
			rig.Check(t, os.Mkdir(backing, 0o755))
			rig.Check(t, os.Mkdir(plain, 0o755))
			m := rig.NewMount(t, rig.Options{Backing: backing, Flags: []string{"--cache-size", "128KiB"}})
			excuseHints(m)
			m.ExpectLog("(?i)direct I/O|O_DIRECT|attributes")

			r := newModelRun(t, m.Point, 1, 256<<10)
			r.plain.root = plain
			rig.Check(t, r.run(rig.Scale(2000, 10_000)))
			rig.SQLite(t, m.Path("db"), "pragma journal_mode=wal; create table t as select randomblob(1000) from generate_series(1, 1000)")
			m.Unmount()
			expectSame(t, "the database", rig.SQLite(t, m.BackingPath("db"), "pragma integrity_check; select count(*) from t"), "ok\n1000")
			rig.Check(t, os.Remove(m.BackingPath("db")))
			rig.Check(t, compareTrees(backing, plain))
		})
	}
}

func TestBackingFileChangedBehindTheMountIsNoticedAtOpen(t *testing.T) {
	m := newSmallMount(t)
	path := m.BackingPath("file")
	putContent(t, m.Path("file"), rig.Random(0, 20_000))
	for i, change := range []func(content []byte) []byte{
		func(content []byte) []byte { // in place, with the old size and mtime
			old, d := lstatPath(t, path), openPath(t, path, unix.O_WRONLY)
			defer d.close()
			d.write(content, 0)
			rig.Check(t, unix.UtimesNano(path, []unix.Timespec{old.Atim, old.Mtim}))
			return content
		},
		func(content []byte) []byte { putContent(t, path, content[:5000]); return content[:5000] },
		func(content []byte) []byte { putContent(t, path, content); return content },
		func(content []byte) []byte {
			putContent(t, path+".new", content[:9000])
			rig.Check(t, os.Rename(path+".new", path))
			return content[:9000]
		},
	} {
		rig.Check(t, errorOf(os.ReadFile(m.Path("file"))))
		rig.Eventually(t, "the daemon to close the file", func() bool { return len(m.OpenFiles()) == 0 })
		want := change(rig.Random(uint64(1+i), 20_000))
		d := openPath(t, m.Path("file"), unix.O_RDONLY)
		d.expect(want)
		expectSame(t, "size", d.stat().Size, int64(len(want)))
		d.close()
	}
}

func TestBackingFileChangedBehindTheMountIsAppendedToAtItsEnd(t *testing.T) {
	m := newSmallMount(t)
	// The first round meets a file that the cache has never opened.
	putContent(t, m.BackingPath("log"), []byte("one"))
	lstatPath(t, m.Path("log"))
	for _, content := range []string{"longer than before", "short", "", ""} {
		putContent(t, m.BackingPath("log"), []byte(content))
		f, err := os.OpenFile(m.Path("log"), os.O_WRONLY|os.O_APPEND, 0)
		rig.Check(t, err)
		rig.Check(t, errorOf(f.WriteString(" and more")))
		rig.Check(t, f.Close())
		rig.Eventually(t, "the daemon to close the file", func() bool { return len(m.OpenFiles()) == 0 })
		expectContent(t, m.BackingPath("log"), []byte(content+" and more"))
	}
}

func TestBackingFileStaysOutOfTheOSCache(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20})
	content := rig.Random(1, 8<<20+123)
	putContent(t, volume.Dir+"/read", content)
	volume.Remount()
	m := mountOnVolume(t, volume, "--cache-size", "32MiB")
	expectContent(t, m.Path("read"), content)
	putContent(t, m.Path("written"), content)
	rig.Eventually(t, "the daemon to close the files", func() bool { return len(m.OpenFiles()) == 0 })

	before := volume.SettledReads()
	for _, name := range []string{"read", "written"} {
		expectContent(t, m.Path(name), content)
		for _, path := range []string{m.BackingPath(name), m.Path(name)} {
			expectSame(t, "pages of "+path+" in the OS cache", strings.TrimSpace(rig.Run(t, "fincore", "-no", "PAGES", path)), "0")
		}
	}
	expectSame(t, "device reads for cached files", volume.SettledReads()-before, 0)
}
