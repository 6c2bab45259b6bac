package integration

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file tests the log that a client writes and syncs on the volume itself.

const logSize = 2 << 20

// clientLog is the file "log", which an agent overwrites in order.
type clientLog struct {
	agentFile
	m       *rig.Mount
	flags   int
	content []byte // as acknowledged
	commits int64
}

// startLog returns once the commits bypass the daemon.
func startLog(t *testing.T, m *rig.Mount, build libraryBuild, flags int) *clientLog {
	l := &clientLog{m: m, flags: flags, content: rig.Random(0, logSize)}
	d := openPath(t, m.Path("log"), unix.O_RDWR|unix.O_CREAT|unix.O_TRUNC)
	d.write(l.content, 0)
	d.sync()
	d.close()
	dir := openPath(t, m.Point, unix.O_RDONLY)
	dir.sync()
	dir.close()
	l.agentFile = startAgent(t, build, rig.Runner{}).open(m.Path("log"), unix.O_RDWR|flags)
	l.becomeDirect()
	return l
}

// next returns the write of the next commit, and counts it as made.
func (l *clientLog) next() (agentRequest, []byte) {
	off, data := l.commits*numberedPage, rig.Random(uint64(1+l.commits), numberedPage)
	copy(l.content[off:], data)
	l.commits++
	return agentRequest{Call: callPwrite, Offset: off, Form: l.commits % int64(agentForms[callPwrite])}, data
}

// commit makes n commits, and returns the WRITE and FSYNC requests that they took.
func (l *clientLog) commit(n int) int64 {
	l.t.Helper()
	requests := func() int64 { c := l.m.Stats().Latency.Caller; return c.Write.Count + c.Sync.Count }
	before := requests()
	for range n {
		expectSame(l.t, "bytes written", l.must(l.next()).result, numberedPage)
		if l.flags&unix.O_DSYNC == 0 {
			l.must(agentRequest{Call: callSync, Form: l.commits % 2}, nil)
		}
	}
	return requests() - before
}

func (l *clientLog) becomeDirect() {
	l.t.Helper()
	l.commit(4)
	expectSame(l.t, "requests for the commits of a log", l.commit(10), 0)
}

func TestLibraryLogSurvivesAKillAndAPowerCut(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
	m := mountOnVolume(t, volume, "--cache-size=4MiB")
	for _, flags := range []int{0, unix.O_DSYNC, unix.O_SYNC} {
		l := startLog(t, m, plainLibrary(t), flags)
		flushes, before := volume.Stats().Flushes, m.Stats()
		expectSame(t, "requests", l.commit(10), 0)
		if got := volume.Stats().Flushes - flushes; got < 10 {
			t.Errorf("10 commits with the flags %#o flushed the device %d times", flags, got)
		}
		expectSame(t, "bytes counted", m.Stats().BackingWriteBytes-before.BackingWriteBytes, 10*numberedPage)
		cutPower(m, volume, func() {
			late := l.try(agentRequest{Call: callPwrite}, make([]byte, numberedPage))
			expectErrno(t, "a write after the daemon's death", late.err, unix.ENOTCONN)
			expectErrno(t, "a sync after it", l.try(agentRequest{Call: callSync}, nil).err, unix.ENOTCONN)
			l.end()
		})
		expectContent(t, m.Path("log"), l.content)
	}
}

func TestLibraryLogReportsAFailingDevice(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
	m := mountOnVolume(t, volume, "--cache-size=4MiB")
	m.ExpectLog("input/output error|read-only file system")
	l := startLog(t, m, plainLibrary(t), 0)
	mend := volume.Break()
	request, data := l.next()
	if l.try(request, data).err == nil && l.try(agentRequest{Call: callSync}, nil).err == nil {
		t.Error("a commit succeeded on a device that takes no writes")
	}
	cutPower(m, volume, func() { l.end(); mend() })
	openPath(t, m.Path("log"), unix.O_RDONLY).expectAt(0, l.content[:request.Offset])
}

// The volume needs its journal: without one, Linux 6.1 flushes no device for an overwrite.
func TestLibraryLogIsDurableWhenAWriteReturns(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20})
	l := startLog(t, mountOnVolume(t, volume, "--cache-size=4MiB"), plainLibrary(t), 0)
	for range 5 { // the journal's own commit could pass for one of them
		flushes := volume.Stats().Flushes
		l.must(l.next())
		if volume.Stats().Flushes == flushes {
			t.Fatal("a client's write has returned before it was durable")
		}
	}
}

// A sync that fails must not leave a write that only the program could repeat.
func TestLibraryLogLosesNothingToAFailedSync(t *testing.T) {
	t.Parallel()
	volume := rig.NewLoop(t, rig.LoopOptions{Size: 32 << 20, MkfsFlags: []string{"-O", "^has_journal"}})
	m := mountOnVolume(t, volume, "--cache-size=4MiB")
	m.ExpectLog("input/output error|write-back")
	l := startLog(t, m, plainLibrary(t), 0)
	l.must(l.next())
	mend := volume.Break()
	l.must(l.next())
	expectErrno(t, "a sync on the broken device", l.try(agentRequest{Call: callSync}, nil).err, unix.EIO)
	mend()
	rig.Eventually(t, "a sync that succeeds", func() bool { return l.try(agentRequest{Call: callSync}, nil).err == nil })
	l.end()
	m.Kill()
	expectContent(t, m.BackingPath("log"), l.content)
}

// On btrfs, bytes that change during a direct write no longer match their checksum.
func TestLibraryLogIsNotWrittenFromTheProgramsBuffer(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=8MiB")
	l := startLog(t, m, plainLibrary(t), 0)
	request, data := l.next()
	request.Pause = beforeSyscall(unix.SYS_PWRITEV2)
	l.must(request, data)
	const scribble = 1
	_, _ = l.socket.Write([]byte{scribble})
	expectSame(t, "bytes written", l.receive().result, int64(len(data)))
	expectContent(t, m.Path("log"), l.content)
}

func TestLibraryLogRaisesTheEventsOfAWrite(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=8MiB", "--clients=root")
	l := startLog(t, m, plainLibrary(t), 0)
	rig.Check(t, os.Rename(m.Path("log"), m.Path("renamed")))
	l.must(agentRequest{Call: callClose}, nil) // which leaves no event to come
	l.agentFile = l.open(m.Path("renamed"), unix.O_RDWR)
	watch, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	rig.Check(t, err)
	defer unix.Close(watch)
	l.becomeDirect()
	rig.Check(t, errorOf(unix.InotifyAddWatch(watch, m.Point, unix.IN_ALL_EVENTS&^(unix.IN_OPEN|unix.IN_ACCESS|unix.IN_CLOSE_NOWRITE))))
	events := func() (masks []uint32) {
		bytes := make([]byte, 4096)
		n, _ := unix.Read(watch, bytes)
		for rest := bytes[:max(n, 0)]; len(rest) > 0; {
			var event struct{ Watch, Mask, Cookie, Length uint32 }
			size, err := binary.Decode(rest, binary.NativeEndian, &event)
			rig.Check(t, err)
			masks, rest = append(masks, event.Mask), rest[size+int(event.Length):]
		}
		return masks
	}
	for range 5 {
		expectSame(t, "requests", l.commit(1), 0)
		rig.Eventually(t, "IN_MODIFY", func() bool { return slices.Equal(events(), []uint32{unix.IN_MODIFY}) })
	}
	l.must(l.next())
	written := l.stat(0).Mtim
	l.must(agentRequest{Call: callClose}, nil)
	time.Sleep(50 * time.Millisecond) // for an event that would be late
	expectSame(t, "the last events", fmt.Sprint(events()), fmt.Sprint([]uint32{unix.IN_MODIFY, unix.IN_CLOSE_WRITE}))
	expectSame(t, "the mtime after them", lstatPath(t, m.Path("renamed")).Mtim, written)
}

func TestLibraryLogOutlastsAFullQueue(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	l := startLog(t, m, plainLibrary(t), 0)
	f := l.open(m.Path("a"), unix.O_RDONLY)
	f.awaitHit(m, 'a', 0)
	m.Daemon.Signal(unix.SIGSTOP) // any request now waits
	defer m.Daemon.Signal(unix.SIGCONT)
	for range shared.QueueRecords {
		f.must(agentRequest{Call: callPread, Length: 8}, nil)
	}
	l.must(l.next())
	l.must(agentRequest{Call: callSync}, nil)
	m.Daemon.Signal(unix.SIGCONT)
	expectContent(t, m.Path("log"), l.content)
}

func TestLibraryLogIsEndedByOthers(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) {
		m := rig.New(t, "--cache-size=8MiB")
		l := startLog(t, m, build, 0)
		d := openPath(t, m.Path("log"), unix.O_RDWR)
		for name, intrude := range map[string]func(off int64){
			"a reader":                  func(int64) { d.expect(l.content) },
			"a reader with the library": func(off int64) { l.expectPage(off/numberedPage, l.content[off:][:numberedPage]) },
			"a writer": func(off int64) {
				d.write([]byte("neighbour"), off+numberedPage-4)
				copy(l.content[off+numberedPage-4:], "neighbour")
			},
			"a truncation": func(off int64) { d.truncate(off); d.truncate(logSize); clear(l.content[off:]) },
		} {
			t.Log(name)
			intrude(l.commits * numberedPage)
			l.commit(1)
			d.expect(l.content)
			l.becomeDirect()
		}
		l.end()
		d.close()
		m.Unmount()
		expectContent(t, m.BackingPath("log"), l.content)
	})
}

// readDuringALogsWrite has the daemon cache a page that a client is about to write.
func readDuringALogsWrite(t *testing.T, build libraryBuild) error {
	m := rig.New(t, "--cache-size=8MiB")
	l := startLog(t, m, build, 0)
	request, data := l.next()
	request.Pause = beforeSyscall(unix.SYS_PWRITEV2)
	l.must(request, data)
	d := openPath(t, m.Path("log"), unix.O_RDONLY)
	for m.FileStats("log").ResidentPages == 0 { // until it no longer counts as a log
		d.read(request.Offset, len(data))
	}
	expectSame(t, "bytes written", l.resume().result, int64(len(data)))
	return rig.Differ(d.read(request.Offset, len(data)), data)
}

func TestLibraryLogWriteIsNotHiddenByACachedPage(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) { rig.Check(t, readDuringALogsWrite(t, build)) })
}

func TestLibraryLogSyncCoversAnothersWrite(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=8MiB")
	l := startLog(t, m, plainLibrary(t), 0)
	openPath(t, m.Path("log"), unix.O_RDWR).write([]byte("another"), 1<<20)
	copy(l.content[1<<20:], "another")
	l.must(agentRequest{Call: callSync}, nil)
	m.Kill()
	expectContent(t, m.BackingPath("log"), l.content)
}

func TestLibraryLogMovesTheTimes(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=8MiB")
	l := startLog(t, m, plainLibrary(t), 0)
	var last unix.Timespec
	for range 3 {
		before := lstatPath(t, m.Path("log"))
		time.Sleep(20 * time.Millisecond) // more than a tick of the kernel's clock
		expectSame(t, "requests", l.commit(1), 0)
		after := lstatPath(t, m.Path("log"))
		if after.Mtim.Nano() <= before.Mtim.Nano() || after.Ctim.Nano() <= before.Ctim.Nano() {
			t.Fatalf("a commit took the mtime from %v to %v, and the ctime from %v to %v", before.Mtim, after.Mtim, before.Ctim, after.Ctim)
		}
		last = after.Mtim
		expectSame(t, "the client's own view", l.stat(0).Mtim, last)
	}
	l.end()
	m.Unmount()
	expectSame(t, "the backing file's mtime", lstatPath(t, m.BackingPath("log")).Mtim, last)
}

func TestLibraryLogLeavesOtherWritesToTheDaemon(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=8MiB")
	l := startLog(t, m, plainLibrary(t), 0)
	data := rig.Random(1<<20, numberedPage)
	readOnly := l.open(m.Path("log"), unix.O_RDONLY)
	expectErrno(t, "a write to a read-only descriptor", readOnly.try(agentRequest{Call: callPwrite}, data).err, unix.EBADF)

	l.must(agentRequest{Call: callSetFlags, Offset: unix.O_APPEND}, nil)
	l.must(agentRequest{Call: callPwrite}, data)
	l.must(agentRequest{Call: callSetFlags}, nil)
	l.content = append(l.content, data...)
	l.becomeDirect()

	l.must(agentRequest{Call: callPwrite, Offset: int64(len(l.content)) - 512}, data)
	l.content = append(l.content[:len(l.content)-512], data...)
	l.becomeDirect()

	l.must(agentRequest{Call: callPwrite, Offset: 3}, data[:5])
	copy(l.content[3:], data[:5])
	expectContent(t, m.Path("log"), l.content)
}

// PostgreSQL keeps a table of 500 GiB in as many files, under a soft limit of 1,024.
func TestLibraryReadsHundredsOfFilesAndStillWritesTheLog(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size=16MiB")
	a := startAgent(t, plainLibrary(t), rig.Runner{}, "prlimit", "--nofile=1024:4096")
	underTheLimit := func() int {
		numbers, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", a.PID))
		rig.Check(t, err)
		return len(slices.DeleteFunc(numbers, func(e os.DirEntry) bool { n, _ := strconv.Atoi(e.Name()); return n >= 1024 }))
	}
	a.open("/dev/null", unix.O_RDONLY) // it has started
	segments, atFirst := make([]agentFile, 500), underTheLimit()
	for i := range segments {
		name := fmt.Sprint("table.", i)
		putContent(t, m.BackingPath(name), nil)
		rig.Check(t, os.Truncate(m.BackingPath(name), 512*numberedPage))
		segments[i] = a.open(m.Path(name), unix.O_RDWR)
		segments[i].must(pageRequest(250), nil)
		segments[i].must(pageRequest(10), nil)
	}
	expectSame(t, "descriptors under the limit", underTheLimit()-atFirst, len(segments))
	before := readRequests(m)
	for i, f := range segments {
		if f.expectPage(400, make([]byte, numberedPage)); i%(shared.Buffers/2) == 0 {
			m.Stats() // empties the client's buffers, which a starved daemon might leave full
		}
	}
	expectSame(t, "READ requests", readRequests(m)-before, 0)

	l := &clientLog{m: m, content: rig.Random(0, logSize)}
	putContent(t, m.BackingPath("log"), l.content)
	l.agentFile = a.open(m.Path("log"), unix.O_RDWR)
	l.becomeDirect()
}
