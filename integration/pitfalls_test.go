package integration

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// These are ways in which other FUSE filesystems have failed their users.

func TestPitfallOldBytesAfterShrinkOrPunch(t *testing.T) {
	m := newSmallMount(t)
	const size, cut = 40_000, 5000
	for name, erase := range map[string]func(d *descriptor){
		"regrow by truncate": func(d *descriptor) { d.truncate(cut); d.truncate(size) },
		"regrow by write":    func(d *descriptor) { d.truncate(cut); d.write([]byte{0}, size-1) },
		"punch": func(d *descriptor) {
			rig.Check(t, unix.Fallocate(d.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, cut, size))
		},
	} {
		for _, synced := range []bool{false, true} {
			name, content := fmt.Sprint(name, ",synced=", synced), rig.Random(1, size)
			d := createPath(t, m.Path(name), content)
			if synced {
				d.sync()
			}
			erase(d)
			clear(content[cut:])
			d.expect(content)
			d.sync()
			expectContent(t, m.BackingPath(name), content)
		}
	}
}

func TestPitfallSecondConnectionAfterTruncatingCheckpoint(t *testing.T) {
	m := newSmallMount(t)
	script := fmt.Sprintf(`pragma journal_mode=wal;
		create table t(version integer, filler blob);
		insert into t select 0, randomblob(500) from generate_series(1, 200);
.connection 1
.open %s
`, m.Path("db"))
	want := "wal"
	for version := 1; version <= 5; version++ {
		script += fmt.Sprintf(".connection 0\npragma wal_checkpoint(truncate); update t set version = %d;\n"+
			".connection 1\nselect min(version), max(version) from t;\n", version)
		want += fmt.Sprintf("\n0|0|0\n%d|%[1]d", version)
	}
	expectSame(t, "what the connections saw", rig.SQLite(t, m.Path("db"), script), want)
}

func TestPitfallSeekEndAfterAnotherProcessAppends(t *testing.T) {
	m := newSmallMount(t)
	d := createPath(t, m.Path("file"), nil)
	rig.Check(t, os.Link(m.Path("file"), m.Path("link")))
	for i := range int64(6) {
		rig.Run(t, "sh", "-c", `printf 12345 >>"$0"`, m.Path(oneOf(int(i), "file", "link")))
		end, err := unix.Seek(d.fd, 0, unix.SEEK_END)
		rig.Check(t, err)
		expectSame(t, "the end", end, 5*(i+1))
	}
}

func TestPitfallOpenFileThatLostItsName(t *testing.T) {
	m := newSmallMount(t)
	for name, lose := range map[string]func(path string) error{
		"renamed":  func(path string) error { return os.Rename(path, path+".new") },
		"unlinked": os.Remove,
		"replaced": func(path string) error {
			return errors.Join(os.WriteFile(path+".new", []byte("other"), 0o644), os.Rename(path+".new", path))
		},
	} {
		content := rig.Random(1, 12<<20) // more than the cache, so it must live on in the backing file
		d := createPath(t, m.Path(name), content)
		rig.Check(t, lose(m.Path(name)))
		d.truncate(11 << 20)
		rig.Check(t, unix.Fchmod(d.fd, 0o600))
		rig.Check(t, unix.Fchown(d.fd, os.Geteuid(), -1))
		rig.Check(t, unix.Futimes(d.fd, []unix.Timeval{{Sec: 1}, {Sec: 2}}))
		d.sync()
		if st := d.stat(); st.Size != 11<<20 || st.Mode != unix.S_IFREG|0o600 || st.Mtim.Sec != 2 || (st.Nlink == 1) != (name == "renamed") {
			t.Errorf("%s: %+v", name, st)
		}
		openPath(t, fmt.Sprint("/proc/self/fd/", d.fd), unix.O_RDONLY).expect(content[:11<<20])
	}
	expectContent(t, m.Path("replaced"), []byte("other"))
}

func TestPitfallOwnersOfFilesMadeAtOnce(t *testing.T) {
	m := newSharedMount(t)
	var makers errgroup.Group
	for _, user := range []*rig.User{alice, bob} {
		makers.Go(func() error {
			return user.Do(func() (err error) {
				for i := 0; i < 100 && err == nil; i++ {
					path := m.Path(fmt.Sprint(user.UID, "-", i))
					err = errors.Join(os.WriteFile(path+"f", nil, 0o644), os.Mkdir(path+"d", 0o755), os.Symlink("x", path+"l"), unix.Mkfifo(path+"p", 0o644))
				}
				return err
			})
		})
	}
	rig.Check(t, makers.Wait())
	entries, err := os.ReadDir(m.Backing)
	rig.Check(t, err)
	expectSame(t, "entries", len(entries), 800)
	for _, entry := range entries {
		if st := lstatPath(t, m.BackingPath(entry.Name())); !strings.HasPrefix(entry.Name(), fmt.Sprint(st.Uid, "-")) || st.Gid != st.Uid {
			t.Fatalf("%s belongs to %d:%d", entry.Name(), st.Uid, st.Gid)
		}
	}
}

func TestPitfallOddSizesOnLargeSectors(t *testing.T) {
	t.Parallel()
	m := mountOnVolume(t, rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20, SectorSize: 4096}), "--cache-size", "64KiB")
	sizes := []int{1, 511, 512, 513, 4095, 4097, 100_001}
	for _, size := range sizes {
		d := createPath(t, m.Path(fmt.Sprint(size)), rig.Random(1, size))
		d.sync()
		d.write(rig.Random(2, size), int64(size))
		d.close()
	}
	m.Remount()
	for _, size := range sizes {
		want := slices.Concat(rig.Random(1, size), rig.Random(2, size))
		expectContent(t, m.Path(fmt.Sprint(size)), want)
		expectContent(t, m.BackingPath(fmt.Sprint(size)), want)
	}
}

func TestPitfallReusedInodeNumber(t *testing.T) {
	t.Parallel()
	// On a volume of our own, nobody else takes the number that came free.
	m := mountOnVolume(t, rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20}), "--cache-size", "1MiB")
	for where, dir := range map[string]string{"on the mount": m.Point, "behind the mount": m.Backing} {
		seen, reused := map[uint64]bool{}, 0
		for i := range 20 {
			name, content := fmt.Sprint(where, i), rig.Random(uint64(i), 8192)
			d := createPath(t, dir+"/"+name, content[:4096])
			d.truncate(8192)
			d.close()
			clear(content[4096:])
			expectContent(t, m.Path(name), content)
			putContent(t, m.Path(name), rig.Random(100, 8192))
			inode := lstatPath(t, m.BackingPath(name)).Ino
			if seen[inode] {
				reused++
			}
			seen[inode] = true
			rig.Eventually(t, "the daemon to close the file", func() bool { return len(m.OpenFiles()) == 0 })
			rig.Check(t, os.Remove(dir+"/"+name))
		}
		if reused == 0 {
			t.Errorf("%s, no inode number was reused", where)
		}
	}
}

func TestPitfallPathsNearAndPastTheLimit(t *testing.T) {
	m := newSmallMount(t)
	name := strings.Repeat("d", 200)
	path := m.Point
	for len(path)+len(name)+3 < unix.PathMax {
		path += "/" + name
	}
	rig.Check(t, os.MkdirAll(path, 0o755))
	longest := path + "/" + strings.Repeat("f", unix.PathMax-2-len(path))
	putContent(t, longest, []byte("near"))
	m.Remount()
	expectContent(t, longest, []byte("near"))

	// Relative names reach deeper than any path can.
	root, err := os.OpenRoot(path)
	rig.Check(t, err)
	defer root.Close()
	deeper := strings.Repeat(name+"/", 10)
	rig.Check(t, root.MkdirAll(deeper, 0o755))
	rig.Check(t, root.WriteFile(deeper+"file", []byte("past"), 0o644))
	rig.Check(t, root.Rename(deeper+"file", deeper+"renamed"))
	content, err := root.ReadFile(deeper + "renamed")
	rig.Check(t, errors.Join(err, rig.Differ(content, []byte("past"))))
	rig.Check(t, root.RemoveAll(name))
}

// writeFileOfModeZero does what git and cp do for read-only files, at its extreme.
func writeFileOfModeZero(path string) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := errors.Join(errorOf(f.WriteString("content")), f.Sync(), f.Truncate(4)); err != nil {
		return err
	}
	if err := errorOf(os.ReadFile(path)); !errors.Is(err, unix.EACCES) {
		return errors.Join(errors.New("a second open was not refused"), err)
	}
	return nil
}

func TestPitfallCreatingAFileOfModeZero(t *testing.T) {
	m := newSharedMount(t)
	rig.Check(t, alice.Do(func() error { return writeFileOfModeZero(m.Path("file")) }))
	m.Unmount()
	expectSame(t, "mode", lstatPath(t, m.BackingPath("file")).Mode, unix.S_IFREG)
	expectContent(t, m.BackingPath("file"), []byte("cont"))
}

// A fault that races a write can bring the old bytes back into the kernel's cache.
func TestPitfallMappingLagsAWrite(t *testing.T) {
	m := newSmallMount(t)
	d := createPath(t, m.Path("file"), make([]byte, 4096))
	memory, _ := d.mapShared(4096)
	counter := (*atomic.Uint32)(unsafe.Pointer(&memory[0]))
	var stop atomic.Bool
	var faulter sync.WaitGroup
	defer faulter.Wait()
	defer stop.Store(true)
	faulter.Go(func() {
		for !stop.Load() {
			counter.Load()
			runtime.Gosched()
		}
	})
	for n := range uint32(rig.Scale(1000, 20_000)) {
		d.write(binary.NativeEndian.AppendUint32(nil, n), 0)
		expectSame(t, "the mapping after a write", counter.Load(), n)
	}
}

func TestPitfallSparseCopyOfAMappedFile(t *testing.T) {
	m := newSmallMount(t)
	d := createPath(t, m.Path("file"), nil)
	d.truncate(1 << 20)
	memory, _ := d.mapShared(1 << 20)
	copy(memory[500_000:], "still in the kernel's cache")
	data, err := unix.Seek(d.fd, 0, unix.SEEK_DATA)
	if err != nil || data > 500_000 {
		t.Errorf("SEEK_DATA passes over the mapped bytes: %d, %v", data, err)
	}
}
