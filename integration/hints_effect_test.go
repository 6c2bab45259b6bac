package integration

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// These tests show each hint's effect in the reads of a device. Prefetching is
// off where it would blur a count.

const quietPages = 256 // of a file that is seldom read

func TestHintPriorityOutlastsABusyNeighbour(t *testing.T) {
	m := mountOnDevice(t)
	for _, name := range []string{"high", "dir/inherits", "ranged"} {
		m.create(name, quietPages/2)
		m.touch(name, quietPages/2)
	}
	m.set("high", "priority", "high")
	m.set("dir", "priority", "129")
	m.set("ranged", "range", fmt.Sprint("0 ", quietPages/4*hintPage, " priority=high"))
	m.crowd()
	m.wantTouchCost("high priority", "high", quietPages/2, 0, 0)
	m.wantTouchCost("a directory's priority", "dir/inherits", quietPages/2, 0, 0)
	m.wantTouchCost("a range's priority", "ranged", quietPages/4, 0, 0)

	m.set("high", "priority", "low")
	m.crowd()
	m.wantTouchCost("lowered priority", "high", quietPages/2, quietPages/2, 4*hintFrames)
}

func TestHintLowPriorityIsServedAndDisplacesLittle(t *testing.T) {
	m := mountOnDevice(t, "--prefetch=false")
	m.create("full", hintFrames)
	m.create("low", 2*hintFrames)
	m.set("low", "priority", "low")
	m.touch("full", hintFrames)
	m.touch("low", 2*hintFrames)
	if lost := hintFrames - m.FileStats("full").ResidentPages; lost > hintFrames/50 {
		t.Errorf("a file of low priority displaced %d pages", lost)
	}
	if got, err := os.ReadFile(m.Path("low")); err != nil || !bytes.Equal(got, rig.Random(2*hintFrames, 2*hintFrames*hintPage)) {
		t.Errorf("large reads of the file of low priority went wrong: %v", err)
	}
}

func TestHintPolicyKeepsALoop(t *testing.T) {
	m := mountOnDevice(t, "--policy=lru", "--prefetch=false")
	const pages = hintFrames * 5 / 4
	m.create("loop", pages)
	m.touch("loop", pages)
	m.wantTouchCost("under LRU", "loop", pages, pages, pages)
	m.set("loop", "policy", "mru")
	m.wantTouchCost("under MRU", "loop", pages, pages-hintFrames, pages/4)
}

func TestHintPinLoadsKeepsAndFollowsGrowth(t *testing.T) {
	m := mountOnDevice(t, "--policy=lru", "--prefetch=false")
	m.create("dir/pinned", quietPages/2)
	m.create("head", quietPages)
	m.set("dir", "pin", "1")
	m.set("head", "range", "0 256KiB pin")
	rig.Eventually(t, "the pins to load", func() bool { return m.Stats().BackingReadBytes == quietPages*3/4*hintPage })
	file, err := os.OpenFile(m.Path("dir/pinned"), os.O_WRONLY|os.O_APPEND, 0)
	rig.Check(t, err)
	_, err = file.Write(rig.Random(1, quietPages/2*hintPage))
	rig.Check(t, err)
	rig.Check(t, file.Close())
	m.set("dir/pinned", "advice", "dontneed")
	m.crowd()
	m.wantTouchCost("a pinned file that grew", "dir/pinned", quietPages, 0, 0)
	m.wantTouchCost("a file with a quarter pinned", "head", quietPages, quietPages*3/4, quietPages*3/4)

	m.Remount()
	m.awaitLoad("dir/pinned", quietPages)
	m.crowd()
	m.wantTouchCost("after a remount", "dir/pinned", quietPages, 0, 0)
	m.set("dir/pinned", "pin", "0")
	m.crowd()
	m.wantTouchCost("unpinned", "dir/pinned", quietPages, quietPages, quietPages)
}

func TestHintCacheOffTakesNoFrames(t *testing.T) {
	m := mountOnDevice(t, "--prefetch=false")
	m.create("file", quietPages)
	m.touch("file", quietPages)
	m.set("file", "cache", "off")
	for range 2 {
		m.wantTouchCost("cache=off", "file", quietPages, quietPages, quietPages)
	}
	if resident := m.Stats().ResidentPages; resident != 0 {
		t.Errorf("%d pages are resident", resident)
	}
	m.unset("file", "cache")
	m.touch("file", quietPages)
	m.wantTouchCost("cached again", "file", quietPages, 0, 0)
}

func TestHintCacheKernelGoesRoundTheDaemon(t *testing.T) {
	m := mountOnDevice(t)
	m.ExpectLog("cache=kernel acts as cache=off")
	m.create("file", 2*hintFrames)
	m.touch("file", quietPages)
	m.set("file", "cache", "kernel")
	rig.Eventually(t, "the file to close", func() bool { return len(m.OpenFiles()) == 0 })
	before := m.FileStats("file")
	m.scan("file")
	if strings.Contains(m.Log(), "acts as cache=off") {
		t.Skip("this kernel has no FUSE passthrough")
	}
	m.wantTouchCost("twice our cache, in the kernel's", "file", 2*hintFrames, 0, 0)
	if after := m.FileStats("file"); after.ResidentPages != 0 || after.Hits+after.Misses != before.Hits+before.Misses {
		t.Errorf("the daemon served reads: %+v", after.Counters)
	}
	rig.Check(t, os.WriteFile(m.Path("file"), []byte("by the kernel"), 0))
	m.set("file", "cache", "on")
	if got, err := os.ReadFile(m.Path("file")); string(got) != "by the kernel" {
		t.Errorf("back in our cache, the file holds %.20q, %v", got, err)
	}
}

func TestHintWillNeedAndDontNeed(t *testing.T) {
	m := mountOnDevice(t, "--prefetch=false")
	m.create("file", quietPages)
	m.touch("file", quietPages/4)
	m.wantCost("willneed with a quarter resident", quietPages*3/4, quietPages*3/4, func() {
		m.set("file", "advice", "willneed")
		m.awaitLoad("file", quietPages)
	})
	m.wantTouchCost("after willneed", "file", quietPages, 0, 0)
	m.set("file", "advice", "dontneed 64KiB 128KiB")
	m.wantTouchCost("after dontneed of 32 pages", "file", quietPages, 32, 32)
}

func TestHintWillNeedDoesNotHoldUpUnmount(t *testing.T) {
	m := mountForHints(t, "", "--cache-size=256MiB")
	m.create("sparse", 0)
	rig.Check(t, os.Truncate(m.BackingPath("sparse"), 1<<40))
	for range 50 { // minutes of loading
		m.set("sparse", "advice", "willneed")
	}
	if result := m.CLI("unmount", m.Point); result.Code != 0 || m.Daemon.Wait().Code != 0 {
		t.Errorf("unmount: %+v", result)
	}
}

func TestHintNoReuseEvictsNothing(t *testing.T) {
	m := mountOnDevice(t, "--policy=lru")
	m.create("hot", hintFrames)
	m.create("backup", 4*hintFrames)
	m.touch("hot", hintFrames)
	m.set("backup", "advice", "noreuse")
	m.scan("backup")
	m.touch("backup", hintFrames)
	m.wantTouchCost("after reads under noreuse", "hot", hintFrames, 0, 0)
	m.set("backup", "advice", "normal")
	m.touch("backup", 2*hintFrames)
	m.wantTouchCost("after normal reads", "hot", hintFrames, hintFrames/2, 2*hintFrames)
}

func TestHintSequentialAndRandomSteerReadAhead(t *testing.T) {
	m := mountOnDevice(t, "--cache-size=32MiB")
	run := make([]int, quietPages)
	for page := range run {
		run[page] = page
	}
	requests := func(advice string) int64 {
		m.create(advice, quietPages)
		m.set(advice, "advice", advice)
		before := m.device.SettledReads()
		m.readPages(advice, run)
		return m.device.SettledReads() - before
	}
	normal, sequential, random := requests("normal"), requests("sequential"), requests("random")
	t.Logf("device reads for a run of %d pages: %d normal, %d sequential, %d random", quietPages, normal, sequential, random)
	if sequential >= normal || normal > quietPages/4 || random < quietPages {
		t.Error("want the fewest under sequential, and one for each page under random")
	}
}

func TestHintLevelsAndWeightKeepTheTopOfATree(t *testing.T) {
	m := mountOnDevice(t, "--policy=level", "--prefetch=false")
	for _, name := range []string{"tree", "weighted"} {
		m.create(name, 2*hintFrames)
		m.set(name, "range", "0 4KiB level=1; 4KiB 1020KiB level=2; 1MiB 0 level=3")
	}
	m.touch("tree", 2*hintFrames)
	m.wantTouchCost("the upper levels", "tree", quietPages, 0, 0)
	if tree := m.FileStats("tree").Tree; tree == nil || tree.Levels != 3 || tree.ResidentLevels != 2 || tree.Lookup.Worst != 1 {
		t.Errorf("the tree is %+v, want 2 of 3 levels resident", tree)
	}
	m.set("weighted", "weight", "2")
	m.touch("weighted", 2*hintFrames)
	m.wantTouchCost("the upper levels beside a weighted tree", "tree", quietPages, quietPages-1, quietPages)
}
