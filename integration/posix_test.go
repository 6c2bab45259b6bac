package integration

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// newSmallMount has room for a test's pages to stay dirty.
func newSmallMount(t *testing.T) *rig.Mount {
	t.Parallel()
	return rig.New(t, "--cache-size", "8MiB")
}

// Not parallel: one case counts the descriptors of this process.
func TestPosixSuiteOfGoFuse(t *testing.T) {
	m := rig.New(t, "--cache-size", "1MiB")
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		if name == "FcntlFlockLocksFile" { // wants a process's record locks to exclude each other, against POSIX
			continue
		}
		t.Run(name, func(t *testing.T) {
			m := m
			if name == "XAttrLarge" { // ext4 has no room for its values
				m = mountOnVolume(t, rig.NewLoop(t, rig.LoopOptions{Size: 320 << 20, FS: "xfs"}), "--cache-size", "1MiB")
			}
			rig.Check(t, os.Mkdir(m.Path(name), 0o755))
			posixtest.All[name](t, m.Path(name))
		})
	}
}

func TestPosixSizeAndTimesWhileDirty(t *testing.T) {
	m := newSmallMount(t)
	d := createPath(t, m.Path("file"), nil)
	past := []unix.Timespec{{Sec: 1_000_000}, {Sec: 2_000_000, Nsec: 5}}
	rig.Check(t, unix.UtimesNano(m.Path("file"), past))

	began := time.Now().Add(-time.Second).UnixNano() // the kernel's clock for files is coarse
	d.write(rig.Random(1, 10_001), 5)
	dirty := lstatPath(t, m.Path("file"))
	expectSame(t, "size", dirty.Size, 10_006)
	if dirty.Mtim.Nano() < began || dirty.Ctim.Nano() < dirty.Mtim.Nano() || dirty.Blocks*512 < dirty.Size {
		t.Fatalf("after a write: mtime %v, ctime %v, %d blocks", dirty.Mtim, dirty.Ctim, dirty.Blocks)
	}
	time.Sleep(20 * time.Millisecond) // so that write-back has another time
	d.sync()
	expectSame(t, "mtime after write-back", d.stat().Mtim, dirty.Mtim)

	// This is what cp -p, tar and rsync do.
	d.write([]byte("more"), 0)
	rig.Check(t, unix.UtimesNano(m.Path("file"), past))
	d.close()
	expectSame(t, "mtime that was set", lstatPath(t, m.Path("file")).Mtim, past[1])
	m.Unmount()
	expectSame(t, "mtime of the backing file", lstatPath(t, m.BackingPath("file")).Mtim, past[1])
}

func TestPosixHolesAndPreallocation(t *testing.T) {
	m := newSmallMount(t)
	const mib = 1 << 20
	d := createPath(t, m.Path("file"), rig.Random(1, 65536))
	d.write(rig.Random(2, 65536), mib)
	seek := func(off int64, whence int) int64 {
		found, err := unix.Seek(d.fd, off, whence)
		rig.Check(t, err)
		return found
	}
	expectSame(t, "the first hole, between dirty pages", seek(0, unix.SEEK_HOLE), 65536)
	expectSame(t, "the data after it", seek(65536, unix.SEEK_DATA), mib)
	expectSame(t, "the hole at the end", seek(mib, unix.SEEK_HOLE), mib+65536)
	expectErrno(t, "data past the end", errorOf(unix.Seek(d.fd, 2*mib, unix.SEEK_DATA)), unix.ENXIO)

	rig.Check(t, unix.Fallocate(d.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 65536))
	expectSame(t, "the data after a punched hole", seek(0, unix.SEEK_DATA), mib)
	if st := d.stat(); st.Blocks*512 > 2*65536 {
		t.Errorf("a file with 64 KiB of data takes %d bytes", st.Blocks*512)
	}
	rig.Check(t, unix.Fallocate(d.fd, unix.FALLOC_FL_KEEP_SIZE, 0, 4*mib))
	if st := d.stat(); st.Size != mib+65536 || st.Blocks*512 < 4*mib {
		t.Errorf("after preallocating 4 MiB: size %d, %d bytes taken", st.Size, st.Blocks*512)
	}
}

func TestPosixStatfsDescribesTheBackingFilesystem(t *testing.T) {
	m := newSmallMount(t)
	var got, want unix.Statfs_t
	rig.Check(t, unix.Statfs(m.Point, &got))
	rig.Check(t, unix.Statfs(m.Backing, &want))
	expectSame(t, "bytes", got.Blocks*uint64(got.Frsize), want.Blocks*uint64(want.Frsize))
	expectSame(t, "longest name", got.Namelen, want.Namelen)
	expectSame(t, "type", strings.TrimSpace(rig.Run(t, "findmnt", "-no", "FSTYPE", m.Point)), "fuse.dbcachefs")
}

func TestPosixOtherAttributesPassThrough(t *testing.T) {
	m := newSmallMount(t)
	putContent(t, m.Path("file"), nil)
	rig.Run(t, "setfattr", "-n", "user.colour", "-v", "blue", m.Path("file"))
	for _, path := range []string{m.Path("file"), m.BackingPath("file")} {
		if listed := rig.Run(t, "getfattr", "--absolute-names", "-d", path); !strings.HasSuffix(listed, "\nuser.colour=\"blue\"\n\n") {
			t.Errorf("attributes: %q", listed)
		}
	}
}

// tryRecordLock exits with 1 if another process has locked the byte at args[1].
var tryRecordLock = rig.NewChild("try-record-lock", func(args []string) error {
	fd, err := unix.Open(args[0], unix.O_RDWR, 0)
	if err != nil {
		return err
	}
	lock := unix.Flock_t{Type: unix.F_WRLCK, Len: 1}
	if _, err := fmt.Sscan(args[1], &lock.Start); err != nil {
		return err
	}
	return unix.FcntlFlock(uintptr(fd), unix.F_SETLK, &lock)
})

func TestPosixLocksExcludeOtherProcesses(t *testing.T) {
	m := newSmallMount(t)
	d := createPath(t, m.Path("file"), nil)
	rig.Check(t, os.Link(m.Path("file"), m.Path("link")))
	locked := func(off string) bool {
		return strings.Contains(rig.Runner{}.StartChild(t, tryRecordLock, m.Path("link"), off).Wait().Stderr, unix.EAGAIN.Error())
	}
	rig.Check(t, unix.FcntlFlock(uintptr(d.fd), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 10}))
	expectSame(t, "inside the record lock", locked("15"), true)
	expectSame(t, "beside the record lock", locked("20"), false)
	openPath(t, m.Path("file"), unix.O_RDONLY).close()
	expectSame(t, "after the owner closed any descriptor", locked("15"), false)

	rig.Check(t, unix.Flock(d.fd, unix.LOCK_SH))
	expectSame(t, "a second shared flock", rig.Try(t, "flock", "-ns", m.Path("link"), "true").Code, 0)
	expectSame(t, "an exclusive flock", rig.Try(t, "flock", "-nx", m.Path("link"), "true").Code, 1)
	rig.Check(t, unix.Flock(d.fd, unix.LOCK_UN))
	expectSame(t, "an exclusive flock after the unlock", rig.Try(t, "flock", "-nx", m.Path("link"), "true").Code, 0)
}

func TestPosixMappingsAgreeWithReadsAndWrites(t *testing.T) {
	m := newSmallMount(t)
	want := rig.Random(1, 20_000)
	d := createPath(t, m.Path("file"), want)
	memory, unmap := d.mapShared(len(want))
	rig.Check(t, rig.Differ(memory, want))

	other := openPath(t, m.Path("file"), unix.O_RDWR)
	copy(memory[5000:], "through the mapping")
	copy(want[5000:], "through the mapping")
	other.expect(want)
	other.write([]byte("through write"), 5100)
	copy(want[5100:], "through write")
	rig.Check(t, rig.Differ(memory, want))

	d.close()
	other.close()
	copy(memory[19_000:], "after the close")
	copy(want[19_000:], "after the close")
	unmap()
	m.Unmount()
	expectContent(t, m.BackingPath("file"), want)
}

func TestPosixProgramsRunFromTheMount(t *testing.T) {
	m := newSmallMount(t)
	rig.Run(t, "cp", rig.Tool(t, "echo"), m.Path("echo"))
	expectSame(t, "output", rig.Run(t, m.Path("echo"), "hello"), "hello\n")
}

func TestPosixDirectAndPlainHandlesShareOneContent(t *testing.T) {
	m := newSmallMount(t)
	want := rig.Random(1, 16384)
	plain := createPath(t, m.Path("file"), want)
	direct := openPath(t, m.Path("file"), unix.O_RDWR|unix.O_DIRECT)
	direct.expectAt(0, want)
	copy(want[4096:], rig.Random(2, 4096))
	direct.write(want[4096:8192], 4096)
	plain.expect(want)
}

func TestPosixAppendsOfManyHandlesDoNotOverlap(t *testing.T) {
	m := newSmallMount(t)
	const writers, records, length = 4, 200, 1001
	var appends errgroup.Group
	for writer := range byte(writers) {
		d := openPath(t, m.Path("log"), unix.O_WRONLY|unix.O_CREAT|unix.O_APPEND)
		appends.Go(func() (err error) {
			for i := 0; i < records && err == nil; i++ {
				_, err = unix.Write(d.fd, bytes.Repeat([]byte{writer}, length))
			}
			return err
		})
	}
	rig.Check(t, appends.Wait())
	log, err := os.ReadFile(m.Path("log"))
	rig.Check(t, err)
	var whole [writers]int
	for record := range slices.Chunk(log, length) {
		if bytes.Count(record, record[:1]) == length {
			whole[record[0]]++
		}
	}
	expectSame(t, "whole records of each writer", whole, [writers]int{records, records, records, records})
}

func TestPosixSpecialFilesAndOddNames(t *testing.T) {
	m := newSmallMount(t)
	rig.Check(t, unix.Mkfifo(m.Path("fifo"), 0o600))
	pipe := openPath(t, m.Path("fifo"), unix.O_RDWR)
	rig.Check(t, errorOf(unix.Write(pipe.fd, []byte("x"))))
	expectSame(t, "type in the backing directory", lstatPath(t, m.BackingPath("fifo")).Mode, unix.S_IFIFO|0o600)

	for _, name := range []string{"new\nline", "\xff\xfe", " ", strings.Repeat("n", 255)} {
		putContent(t, m.Path(name), []byte(name))
		expectContent(t, m.Path(name), []byte(name))
	}
	expectErrno(t, "a name of 256 bytes", os.WriteFile(m.Path(strings.Repeat("n", 256)), nil, 0o644), unix.ENAMETOOLONG)
}

func TestPosixWritePastTheLargestFileFails(t *testing.T) {
	t.Parallel()
	m := mountOnVolume(t, rig.NewLoop(t, rig.LoopOptions{Size: 16 << 20}), "--cache-size", "1MiB")
	d := createPath(t, m.Path("file"), []byte("small"))
	expectErrno(t, "write", errorOf(unix.Pwrite(d.fd, []byte("x"), 1<<50)), unix.EFBIG)
	expectErrno(t, "truncate", unix.Ftruncate(d.fd, 1<<50), unix.EFBIG)
	d.sync()
	d.expect([]byte("small"))
}
