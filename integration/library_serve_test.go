package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file tests that the library serves what it should, and that the daemon sees it.

func readRequests(m *rig.Mount) int64 { return m.Stats().Latency.Caller.Read.Count }

func TestLibraryServesEveryFormOfRead(t *testing.T) {
	forEachLibraryBuild(t, func(t *testing.T, build libraryBuild) {
		m := numberedMount(t)
		steerFile(t, m, "warm", "a")
		f := startAgent(t, build, rig.Runner{}).open(m.Path("a"), unix.O_RDONLY)
		const length = 2*numberedPage + 8 // so that each read touches three pages
		var hits, position int64
		for _, call := range []agentCall{callPread, callRead} {
			for form := range int64(agentForms[call]) {
				off := 80 + form<<16
				if call == callRead {
					off, position = position, position+length
				}
				reply := f.must(agentRequest{Call: call, Form: form, Offset: off, Length: length}, nil)
				rig.Check(t, rig.Differ(reply.data, numbered('a', off, length)))
				hits += 3
				expectSame(t, fmt.Sprintf("hits in the client after form %d of call %d", form, call), m.Stats().ClientHits, hits)
			}
		}
		expectSame(t, "READ requests", readRequests(m), 0)
		expectSame(t, "hits", m.Stats().Hits, hits)
		expectSame(t, "the file's hits in the client", m.FileStats("a").ClientHits, hits)
		expectSame(t, "clients", m.Stats().Clients, 1)
	})
}

func TestLibraryReadsItsOwnMissesButNotAScan(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	a := startAgent(t, plainLibrary(t), rig.Runner{})
	f, pages := a.openForMisses(m), []int64{700, 100, 1900, 400, 1300}
	before := m.Stats()
	f.expectNumbered('b', pages...)
	after := m.Stats()
	expectSame(t, "misses", after.Misses-before.Misses, 5)
	expectSame(t, "reads of the volume", after.BackingReads-before.BackingReads, 5)
	expectSame(t, "pages handed over", after.ResidentPages-before.ResidentPages, 5)
	f.expectNumbered('b', pages...)
	expectSame(t, "hits in the client", m.Stats().ClientHits, 5)
	expectSame(t, "READ requests", readRequests(m), before.Latency.Caller.Read.Count)

	scanned := a.open(m.Path("a"), unix.O_RDONLY)
	const all = numberedSize / numberedPage
	for page := range int64(all) {
		rig.Check(t, rig.Differ(scanned.must(agentRequest{Call: callRead, Length: numberedPage}, nil).data, numberedPageOf('a', page)))
	}
	if s := m.FileStats("a"); s.BackingReads > all/16 || s.PrefetchHits < all*9/10 || s.Pattern != "sequential" {
		t.Errorf("a scan of %d pages gave %+v", all, s)
	}
}

func TestLibraryHandsOverWhatItReadsFromTheDiskCache(t *testing.T) {
	t.Parallel()
	volume := rig.NewSlowLoop(t, rig.LoopOptions{Size: 32 << 20})
	for _, name := range []string{"a", "b"} {
		putContent(t, volume.Dir+"/"+name, numbered(name[0], 0, numberedSize))
	}
	m := mountOnVolume(t, volume.Loop, append(diskFlags(memoryDisk(t), "24MiB"), "--cache-size=1MiB", "--compress=off")...)
	volume.SetSpeed(rig.CloudVolume)
	rig.Eventually(t, "the disk cache to fill", func() bool {
		rig.Runner{Dir: m.Point}.Run(t, "cksum", "a", "b")
		return m.Stats().DiskCache.WrittenBytes > 2*numberedSize*7/8
	})
	a := startAgent(t, plainLibrary(t), rig.Runner{})
	for _, name := range []string{"a", "b"} {
		f := a.open(m.Path(name), unix.O_RDWR)
		f.expectNumbered(name[0], 100, 300)
		before := m.Stats()
		pages, after := []int64{500, 700, 900, 1100}, before
		// One at a time, since a page is not kept if another has changed its bucket meanwhile.
		for _, page := range pages {
			f.expectNumbered(name[0], page)
			after = m.Stats()
		}
		missed := after.Misses - before.Misses // the scans may have left some in memory
		if missed == 0 {
			t.Errorf("no page of %s was missed", name)
		}
		f.expectNumbered(name[0], pages...)
		expectSame(t, "READ requests for "+name, readRequests(m), before.Latency.Caller.Read.Count)
		expectSame(t, "pages of "+name+" read from the disk", m.Stats().DiskCache.Hits-before.DiskCache.Hits, missed)
	}
}

func TestLibraryTrafficReachesTraceAndAdvise(t *testing.T) {
	t.Parallel()
	const reads = 20_000
	recording := filepath.Join(rig.Dir(t), "requests.csv")
	m := numberedMount(t, "--cache-size=8MiB", "--trace", recording)
	plainLibrary(t).preload(rig.Runner{Dir: m.Point}).Run(t, clientProgram(t, "scribble"), "1", fmt.Sprint(reads-1), "0")
	s := m.Stats()
	expectSame(t, "pages counted", s.Hits+s.Misses, reads)
	if s.ClientHits < reads/4 {
		t.Errorf("only %d hits were served in the client", s.ClientHits)
	}
	expectSame(t, "pattern", m.FileStats("a").Pattern, "random")
	live := askAdvise(t, m.Point)
	expectSame(t, "reads seen by advise", live.PageReads, reads)
	wantHitRatioOf(t, m, live.Current.HitRatio)
	m.Unmount()
	expectSame(t, "reads in the trace", askAdvise(t, recording).PageReads, reads)
}

func TestLibraryTrafficFollowsHints(t *testing.T) {
	t.Parallel()
	m := numberedMount(t, "--cache-size=4MiB")
	steerFile(t, m, "hint", "a", "priority=high")
	steerFile(t, m, "hint", "b", "priority=low")
	plainLibrary(t).preload(rig.Runner{Dir: m.Point}).Run(t, clientProgram(t, "scribble"), "1", "10000", "0")
	if high, low := m.FileStats("a").ResidentPages, m.FileStats("b").ResidentPages; high < 4*low {
		t.Errorf("of two files that are read alike, the one of high priority has %d pages, and the other %d", high, low)
	}

	f := startAgent(t, plainLibrary(t), rig.Runner{}).openForMisses(m)
	steerFile(t, m, "hint", "b", "cache=off")
	before := m.FileStats("b").ClientHits
	f.expectNumbered('b', 1000, 1000, 5, 5)
	expectSame(t, "hits in the client with cache=off", m.FileStats("b").ClientHits, before)
	expectSame(t, "pages kept with cache=off", m.FileStats("b").ResidentPages, 0)
}

// Each read through FUSE makes the kernel ask for the attributes at the next fstat.
func TestLibraryFstatSparesTheDaemon(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	f, d := startAgent(t, plainLibrary(t), rig.Runner{}).open(m.Path("a"), unix.O_RDONLY), openPath(t, m.Path("a"), unix.O_RDWR)
	f.expectNumbered('a', 0)
	const rounds = 100
	cost := func(stat func(form int64)) int64 {
		before := m.Stats().Requests["GETATTR"]
		for range rounds {
			d.read(0, 1)
			stat(rand.Int64N(int64(agentForms[callFstat])))
		}
		return m.Stats().Requests["GETATTR"] - before
	}
	// The attributes also expire each second.
	if with, without := cost(func(form int64) { f.stat(form) }), cost(func(int64) { d.stat() }); with > rounds/4 || without < rounds {
		t.Errorf("%d calls took %d requests with the library, and %d without", rounds, with, without)
	}
	d.write([]byte("longer"), numberedSize)
	rig.Check(t, unix.Fchmod(d.fd, 0o600))
	d.sync()
	got, want := f.stat(0), d.stat()
	expectSame(t, "the attributes", got, want)
}

// contextSwitches sums those of a process's threads.
func contextSwitches(t *testing.T, pid int) (sum int) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	rig.Check(t, err)
	for _, thread := range threads {
		status, _ := os.ReadFile(thread) // the thread may have ended
		for _, count := range regexp.MustCompile(`ctxt_switches:\s*\d+`).FindAllString(string(status), -1) {
			var n int
			rig.Check(t, errorOf(fmt.Sscan(strings.TrimPrefix(count, "ctxt_switches:"), &n)))
			sum += n
		}
	}
	return sum
}

func TestLibraryLeavesAnIdleMountAsleep(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	f := startAgent(t, plainLibrary(t), rig.Runner{}).openForMisses(m)
	f.expectNumbered('b', 1000, 300)
	rig.Eventually(t, "two seconds in which no thread runs", func() bool {
		before := contextSwitches(t, m.Daemon.PID) + contextSwitches(t, f.PID)
		time.Sleep(2 * time.Second)
		woken := contextSwitches(t, m.Daemon.PID) + contextSwitches(t, f.PID) - before
		t.Log(woken, "context switches")
		return woken == 0
	})

	// A client's next miss wakes it.
	before := contextSwitches(t, m.Daemon.PID)
	f.expectNumbered('b', 600)
	rig.Eventually(t, "the daemon to wake", func() bool { return contextSwitches(t, m.Daemon.PID) > before })
}
