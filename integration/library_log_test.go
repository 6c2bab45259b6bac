package integration

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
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
	d.read(request.Offset, len(data))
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

func TestLibraryLogGetsADescriptorWhenAllAreTaken(t *testing.T) {
	t.Parallel()
	const moreThanItKeeps = 20
	m := rig.New(t, "--cache-size=8MiB")
	a := startAgent(t, plainLibrary(t), rig.Runner{})
	for i := range moreThanItKeeps {
		name := fmt.Sprint("table", i)
		putContent(t, m.BackingPath(name), numbered('b', 0, 256*numberedPage))
		a.open(m.Path(name), unix.O_RDONLY).expectNumbered('b', 250, 10, 130)
	}
	l := &clientLog{m: m, content: rig.Random(0, logSize)}
	putContent(t, m.BackingPath("log"), l.content)
	l.agentFile = a.open(m.Path("log"), unix.O_RDWR)
	l.becomeDirect()
}
