package integration

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file tests the rules that make the client library safe.

func runHabits(t *testing.T, build libraryBuild, habits ...string) {
	m := numberedMount(t)
	steerFile(t, m, "warm", "a")
	for _, habit := range habits {
		t.Run(habit, func(t *testing.T) {
			steerFile(t, m, "evict", "b")
			before := m.Stats()
			// The odd arguments are meant.
			build.preload(rig.Runner{Dir: m.Point}).Run(t, clientProgram(t, "habits", "-Wno-stringop-overflow", "-Wno-nonnull"), habit)
			if s := m.Stats(); s.Hits+s.Misses-before.Hits-before.Misses <= s.Latency.Caller.Read.Count-before.Latency.Caller.Read.Count {
				t.Error("the library served nothing, so the run says nothing of it")
			}
			expectContent(t, m.Path("b"), numbered('b', 0, numberedSize))
		})
	}
}

func TestLibraryChangesNoResult(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) {
		runHabits(t, build, "odd arguments", "shared offset", "signals", "fork", "vfork", "fork in a miss", "cancellation")
	})
}

func TestLibraryFollowsDescriptors(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) {
		runHabits(t, build, "reused numbers", "low limit", "fixed limit", "high limit", "raised limit", "own table")
	})
}

// A client's miss is held up after it has read the volume, or after its own last check.
func TestLibraryKeepsNoStalePage(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) {
		m := numberedMount(t)
		f, d := startAgent(t, build, rig.Runner{}).openForMisses(m), openPath(t, m.Path("b"), unix.O_RDWR)
		fresh, zeros, page := rig.Random(1, numberedPage), make([]byte, numberedPage), int64(900)
		for _, pause := range []pausePoint{afterSyscall(unix.SYS_PREAD64), beforeSyscall(unix.SYS_GETTID)} {
			for name, change := range map[string]func(off int64) []byte{
				"written": func(off int64) []byte { d.write(fresh, off); return fresh },
				"written and evicted": func(off int64) []byte {
					d.write(fresh, off)
					d.sync()
					rig.Check(t, unix.Fsetxattr(d.fd, "user.dbcachefs.advice", []byte("dontneed"), 0))
					return fresh
				},
				"cut": func(off int64) []byte { d.truncate(off); d.truncate(numberedSize); return zeros },
				"punched": func(off int64) []byte {
					rig.Check(t, unix.Fallocate(d.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, numberedPage))
					return zeros
				},
			} {
				t.Log(name, pause)
				page -= 100
				request := pageRequest(page)
				request.Pause = pause
				f.must(request, nil)
				want := change(request.Offset)
				if got := f.resume().data; !bytes.Equal(got, want) { // the read overlapped the change
					rig.Check(t, rig.Differ(got, numberedPageOf('b', page)))
				}
				d.expectAt(request.Offset, want)
				f.expectPage(page, want)
			}
		}
	})
}

func TestLibraryLeavesTheKernelsPagesToIt(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	excuseHints(m)
	a, fresh := startAgent(t, plainLibrary(t), rig.Runner{}), rig.Random(1, numberedPage)
	steerFile(t, m, "warm", "a")
	mapped := a.open(m.Path("a"), unix.O_RDONLY)
	mapped.expectNumbered('a', 0)
	expectSame(t, "hits in the client", m.Stats().ClientHits, 1)
	memory, _ := openPath(t, m.Path("a"), unix.O_RDWR).mapShared(numberedPage)
	copy(memory, fresh)
	mapped.expectPage(0, fresh)

	steerFile(t, m, "warm", "b")
	steerFile(t, m, "hint", "b", "cache=kernel")
	passed := a.open(m.Path("b"), unix.O_RDONLY)
	passed.expectNumbered('b', 0, 0, 0)
	openPath(t, m.Path("b"), unix.O_RDWR).write(fresh, 0)
	passed.expectPage(0, fresh)
	expectSame(t, "hits in the client", m.Stats().ClientHits, 1)
}

// copyFromAReusedFrame gives a frame to another page while a client is copying it.
func copyFromAReusedFrame(t *testing.T, build libraryBuild) error {
	m := numberedMount(t, "--cache-size=1MiB")
	f := startAgent(t, build, rig.Runner{}).open(m.Path("a"), unix.O_RDONLY)
	f.awaitHit(m, 'a', 7)
	request := pageRequest(7)
	request.Pause = inMidCopy
	f.must(request, nil)
	// Eviction by hint would also change the file's state, which is a second guard.
	other := openPath(t, m.Path("b"), unix.O_RDONLY)
	steerFile(t, m, "hint", "b", "priority=high")
	for i := int64(0); m.FileStats("a").ResidentPages > 0; {
		for range 100 {
			i++
			other.read(i*i*7919%(numberedSize/numberedPage)*numberedPage, numberedPage)
		}
	}
	other.read(0, 1<<20)
	return rig.Differ(f.resume().data, numberedPageOf('a', 7))
}

// readAfterTheDaemonsDeath also checks that the client lets go, and can use the next daemon.
func readAfterTheDaemonsDeath(t *testing.T, build libraryBuild) error {
	m := numberedMount(t)
	a := startAgent(t, build, rig.Runner{})
	f := a.openForMisses(m)
	f.awaitHit(m, 'b', 1000)
	m.Kill()
	for what, page := range map[string]int64{"cached": 1000, "missing": 10} {
		if err := f.try(pageRequest(page), nil).err; !errors.Is(err, unix.ENOTCONN) {
			return fmt.Errorf("the read of a %s page outlived the daemon: %v", what, err) //nolint:errorlint // it may be nil
		}
	}
	expectSame(t, "mappings of the old frames", len(sharedRegions(t, a, "frames")), 0)
	f.try(agentRequest{Call: callClose}, nil)
	m.Start()
	a.open(m.Path("b"), unix.O_RDONLY).awaitHit(m, 'b', 1000)
	return nil
}

func TestLibraryNoticesAReusedFrame(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) { rig.Check(t, copyFromAReusedFrame(t, build)) })
}

func TestLibraryNoticesAChangedFrame(t *testing.T) {
	t.Parallel()
	m, fresh := numberedMount(t), rig.Random(1, numberedPage)
	f := startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("a"), unix.O_RDONLY)
	d := openPath(t, m.Path("a"), unix.O_RDWR)
	f.awaitHit(m, 'a', 7)
	request := pageRequest(7)
	request.Pause, request.Form = inMidCopy, 2 // preadv copies the halves one after the other
	f.must(request, nil)
	d.write(fresh, request.Offset)
	rig.Check(t, rig.Differ(f.resume().data, fresh))
}

func TestLibraryFailsOnceTheDaemonIsDead(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) { rig.Check(t, readAfterTheDaemonsDeath(t, build)) })
}

// The OOM reaper can take a daemon's private memory before its threads have exited.
func TestLibraryNoticesAReapedDaemon(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m := numberedMount(t, "--recover=false")
	f := startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("a"), unix.O_RDONLY)
	f.awaitHit(m, 'a', 7)
	control, err := filepath.Glob(fmt.Sprintf("/proc/%d/map_files/*", f.PID))
	rig.Check(t, err)
	control = slices.DeleteFunc(control, func(link string) bool {
		target, _ := os.Readlink(link)
		return !strings.Contains(target, "dbcachefs-control")
	})
	alive, err := os.Open(control[0])
	rig.Check(t, err)
	defer alive.Close()

	// The keeper would empty the memory, and so hide a futex that the kernel has left set.
	m.Daemon.Process.Signal(unix.SIGSTOP)
	rig.Run(t, clientProgram(t, "reap"), fmt.Sprint(m.Daemon.PID))
	word := make([]byte, 4)
	rig.Check(t, errorOf(alive.ReadAt(word, 0)))
	expectSame(t, "the daemon's sign of life", binary.NativeEndian.Uint32(word)&shared.AliveMask, 0)
	m.Kill()
	expectErrno(t, "a read of a cached page", f.try(pageRequest(7), nil).err, unix.ENOTCONN)
}

func TestLibraryOfTheLastReleaseServesHitsAndMisses(t *testing.T) {
	t.Parallel()
	tree := rig.Dir(t)
	rig.Run(t, "tar", "xf", "testdata/client/layout1.tar.gz", "-C", tree)
	rig.Run(t, tree+"/scripts/build-library", tree+"/libdbcachefs.so", "-w")
	m := numberedMount(t)
	a := startAgent(t, libraryBuild{tree + "/libdbcachefs.so"}, rig.Runner{})
	f, before := a.openForMisses(m), readRequests(m)
	f.expectNumbered('b', 700, 100, 1900)
	expectSame(t, "pages kept", m.Stats().ResidentPages, 6)
	f.expectNumbered('b', 700, 100, 1900)
	expectSame(t, "hits in the client", m.Stats().ClientHits, 3)
	expectSame(t, "READ requests", readRequests(m), before)

	// Its own way to commit could lose a write.
	l := &clientLog{m: m, content: rig.Random(0, logSize)}
	putContent(t, m.BackingPath("log"), l.content)
	l.agentFile = a.open(m.Path("log"), unix.O_RDWR)
	expectSame(t, "requests for 20 commits", l.commit(20), 40)
	expectContent(t, m.Path("log"), l.content)
}

func TestLibraryPlantedBugsAreCaught(t *testing.T) {
	t.Parallel()
	for _, bug := range []struct {
		name, file, right, wrong string
		caughtBy                 func(*testing.T, libraryBuild) error
		symptom                  string
	}{
		{"no version check", "read.c", "return s->bucket->version == s->version;", "return true;", copyFromAReusedFrame, "wrong bytes"},
		{"no check after a log's write", "log.c", "!written || !state_stands(h, state)", "!written", readDuringALogsWrite, "wrong bytes"},
		{"no check of the daemon", "client.h", "m->control->alive & SHARED_ALIVE_MASK", "true", readAfterTheDaemonsDeath, "outlived"},
	} {
		t.Run(bug.name, func(t *testing.T) {
			if err := bug.caughtBy(t, editedLibrary(t, bug.file, bug.right, bug.wrong)); !strings.Contains(fmt.Sprint(err), bug.symptom) {
				t.Errorf("got %v, want %q", err, bug.symptom)
			}
		})
	}
}

func TestLibraryClientThatIsStoppedOrKilledBlocksNobody(t *testing.T) {
	t.Parallel()
	m, build := numberedMount(t), plainLibrary(t)
	d := openPath(t, m.Path("b"), unix.O_RDWR)
	other := startAgent(t, build, rig.Runner{}).open(m.Path("b"), unix.O_RDONLY)
	for i, c := range []struct {
		attached bool
		pause    pausePoint
	}{
		{false, afterSyscall(unix.SYS_IOCTL)},
		{false, afterSyscall(unix.SYS_CONNECT)},
		{false, afterSyscall(unix.SYS_SENDTO)},
		{true, beforeSyscall(unix.SYS_PREAD64)},
		{true, beforeSyscall(unix.SYS_GETTID)}, // with a record claimed and half written
		{true, inMidCopy},
		{true, afterMicros(100)},
	} {
		steerFile(t, m, "evict", "b")
		a := startAgent(t, build, rig.Runner{})
		f := a.open(m.Path("b"), unix.O_RDWR)
		if c.attached {
			f.expectNumbered('b', 2000, 1000, 1500)
		}
		request := pageRequest(50)
		request.Pause = c.pause
		f.must(request, nil)
		for _, halt := range []func(){func() { a.Signal(unix.SIGSTOP) }, a.end} {
			halt()
			fresh := rig.Random(uint64(i), numberedPage)
			d.truncate(numberedSize)
			d.write(fresh, request.Offset)
			d.sync()
			other.expectPage(50, fresh)
			steerFile(t, m, "evict", "b")
			newcomer := startAgent(t, build, rig.Runner{})
			newcomer.open(m.Path("b"), unix.O_RDONLY).expectPage(50, fresh)
			newcomer.end()
		}
	}
	rig.Eventually(t, "the daemon to forget the dead", func() bool { return m.Stats().Clients == 1 })
}

// sharedRegions returns the kernel's flags for each of the agent's mappings of these regions.
func sharedRegions(t *testing.T, a *agent, names string) (flags []string) {
	smaps, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps", a.PID))
	rig.Check(t, err)
	for _, match := range regexp.MustCompile(`(?s)memfd:dbcachefs-(?:`+names+`) .*?VmFlags:([^\n]*)`).FindAllSubmatch(smaps, -1) {
		flags = append(flags, string(match[1]))
	}
	return flags
}

func TestLibraryMapsTheCacheReadOnlyAndOutOfCoreDumps(t *testing.T) {
	t.Parallel()
	m, a := numberedMount(t), startAgent(t, plainLibrary(t), rig.Runner{})
	a.open(m.Path("a"), unix.O_RDONLY).expectNumbered('a', 0)
	regions := sharedRegions(t, a, "control|buckets|entries|frames")
	expectSame(t, "regions", len(regions), 4)
	for _, flags := range regions {
		// Without "may write", mprotect fails too.
		if strings.Contains(flags, " wr") || strings.Contains(flags, " mw") || !strings.Contains(flags, " dd") {
			t.Errorf("a region has the flags%s", flags)
		}
	}
}

func TestLibraryScribblingHarmsNoRead(t *testing.T) {
	t.Parallel()
	m := numberedMount(t, "--cache-size=8MiB")
	program, runner := clientProgram(t, "scribble"), plainLibrary(t).preload(rig.Runner{Dir: m.Point})
	d := openPath(t, m.Path("a"), unix.O_RDWR)
	for seed := range rig.Scale(12, 120) {
		scribbler := runner
		if seed/6%2 == 1 { // each of the six kinds of damage meets both builds
			scribbler = sanitizedLibrary(t).preload(rig.Runner{Dir: m.Point})
		}
		clients := []*rig.Process{
			scribbler.Start(t, program, fmt.Sprint(seed), "1500", "1"),
			runner.Start(t, program, fmt.Sprint(1000+seed), "1500", "0"),
		}
		for i := int64(0); !clients[0].Exited(); i++ {
			page := i * 7919 % (numberedSize / numberedPage)
			if d.expectAt(page*numberedPage, numberedPageOf('a', page)); i%16 == 0 {
				d.write(numberedPageOf('a', page)[:8], page*numberedPage) // takes the cached page to the volume
			}
		}
		for _, client := range clients {
			if result := client.Wait(); result.Code != 0 {
				t.Fatalf("seed %d: exit status %d: %s", seed, result.Code, result.Stderr)
			}
		}
		for _, name := range []string{"a", "b"} {
			expectContent(t, m.Path(name), numbered(name[0], 0, numberedSize))
		}
	}
	d.close()
	m.Unmount()
	expectContent(t, m.BackingPath("a"), numbered('a', 0, numberedSize))
}

// expectRefusal checks that a program works without the library's help, and that the
// statistics and one line of the log say why.
func expectRefusal(t *testing.T, m *rig.Mount, a *agent, reason string) {
	t.Helper()
	m.ExpectLog(reason)
	for range 3 {
		a.open(m.Path("a"), unix.O_RDONLY).expectNumbered('a', 0, 0)
	}
	if s := m.Stats(); s.ClientHits != 0 || !strings.Contains(s.ClientRefusal, reason) {
		t.Errorf("%d hits in the client, and the refusal %q; want none and %q", s.ClientHits, s.ClientRefusal, reason)
	}
	rig.Eventually(t, "the log line", func() bool { return strings.Contains(m.Log(), reason) })
	expectSame(t, "log lines", strings.Count(m.Log(), reason), 1)
}

func TestLibraryIsOnlyForNamedUsers(t *testing.T) {
	t.Parallel()
	named, stranger := rig.Account(t, "daemon"), rig.Account(t, "nobody")
	m := numberedMount(t, "--clients=daemon")
	a := startAgent(t, plainLibrary(t), rig.Runner{User: stranger})
	expectRefusal(t, m, a, "not named in --clients")
	expectSame(t, "the stranger's regions", len(sharedRegions(t, a, "[a-z]+")), 0)

	// One who may only read a file gets its hits, but cannot put pages into the cache.
	f := startAgent(t, plainLibrary(t), rig.Runner{User: named}).open(m.Path("b"), unix.O_RDONLY)
	before := readRequests(m)
	f.expectNumbered('b', 2000, 1000, 1500, 500)
	expectSame(t, "READ requests", readRequests(m)-before, 4)
	f.awaitHit(m, 'b', 1000)
}

func TestLibraryOfAnotherReleaseGoesThroughFUSE(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	a := startAgent(t, editedLibrary(t, "layout.h", "#define SHARED_VERSION ", "#define SHARED_VERSION 1000 + "), rig.Runner{})
	expectRefusal(t, m, a, "use both from one release")
	expectSame(t, "regions", len(sharedRegions(t, a, "[a-z]+")), 0)
}

func TestLibraryThatCannotAttachSaysWhy(t *testing.T) {
	t.Parallel()
	t.Run("address space", func(t *testing.T) {
		m := numberedMount(t)
		expectRefusal(t, m, startAgent(t, plainLibrary(t), rig.Runner{}, "prlimit", "--as=200000000"), "limit of address space")
	})
	t.Run("network namespace", func(t *testing.T) {
		rig.NeedRoot(t)
		m := numberedMount(t)
		expectRefusal(t, m, startAgent(t, plainLibrary(t), rig.Runner{}, "unshare", "--net", "--mount",
			"sh", "-c", `mount -t tmpfs none /run && exec "$0"`), "bind /run/dbcachefs/ into its container")
	})
	t.Run("a ninth mount", func(t *testing.T) {
		ninth, mounts := numberedMount(t), make([]*rig.Mount, 8)
		for i := range mounts {
			mounts[i] = rig.New(t, "--cache-size=1MiB")
			putContent(t, mounts[i].BackingPath("a"), numberedPageOf(byte(i), 0))
		}
		a := startAgent(t, plainLibrary(t), rig.Runner{})
		for i, m := range mounts {
			a.open(m.Path("a"), unix.O_RDONLY).awaitHit(m, byte(i), 0)
		}
		expectRefusal(t, ninth, a, "too many mounts")
	})
}
