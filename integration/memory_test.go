package integration

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
)

func TestCacheSizeAsAShareOfTheCgroup(t *testing.T) {
	limited := rig.Runner{Cgroup: rig.NewCgroup(t, 256<<20)}
	m := rig.NewMount(t, rig.Options{Runner: limited, Flags: []string{"-o", "cache_size=50%"}})
	if got := m.Stats().CacheSize; got != 128<<20 {
		t.Errorf("half of 256 MiB is a cache of %d bytes", got)
	}
	// The command runs outside the cgroup, and the share is of the daemon's limit.
	if result := m.CLI("resize", m.Point, "25 %"); !strings.Contains(result.Stdout, "has 64 MiB") || result.Stderr != "" {
		t.Errorf("resize to a quarter: %+v", result)
	}
}

func TestCacheThatLeavesNoRoomForTheDaemonDrawsAWarning(t *testing.T) {
	limited := rig.Runner{Cgroup: rig.NewCgroup(t, 256<<20)}
	const warning = "with a full cache of 240 MiB the daemon needs up to "
	log := rig.Dir(t) + "/log"
	m := rig.NewMount(t, rig.Options{Runner: limited, Flags: []string{"--cache-size=240M", "--log-file=" + log}})
	m.ExpectLog(warning)
	wantText(t, m.Log(), warning, "has 256 MiB", "choose a cache below ")
	wantRefusal(t, m.CLI("resize", m.Point, "240M"), 0, "warning: "+warning)

	onMachine := rig.New(t, "--cache-size=97%")
	onMachine.ExpectLog("the daemon needs up to")
	wantText(t, onMachine.Log(), "the daemon needs up to")
	for _, least := range []string{"512", "2G"} {
		wantRefusal(t, m.CLI("mount", "--cache-size=1G", "--min-cache-size="+least, rig.Dir(t)), 2, "--min-cache-size must be")
	}
}

// memoryHog takes 160 MiB, each step once there is room for it, so that a slow
// daemon delays it and does not get it killed.
var memoryHog = rig.NewChild("memory hog", func([]string) error {
	const step, steps = 4 << 20, 40
	limits := memory.Find()
	for range steps {
		for limits.Lowest().Available() < 4*step {
			time.Sleep(10 * time.Millisecond)
		}
		if _, err := unix.Mmap(-1, 0, step, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_POPULATE); err != nil {
			return err
		}
	}
	fmt.Println("fed")
	time.Sleep(time.Hour)
	return nil
})

func TestCacheGivesWayToAnotherProgramAndGrowsBack(t *testing.T) {
	const most, least = 144 << 20, 16 << 20
	limited := rig.Runner{Cgroup: rig.NewCgroup(t, 256<<20)}
	m := hintedMount{t: t, Mount: rig.NewMount(t, rig.Options{Runner: limited, Flags: []string{
		"--cache-size=128M", "--min-cache-size=16M", "--compress=off",
	}})}
	m.mustSteer("resize", ".", fmt.Sprint(most)) // the size to come back to
	m.create("pinned", 256)
	m.mustSteer("hint", "pinned", "pin=1")
	m.create("table", 1)
	rig.Check(t, os.Truncate(m.BackingPath("table"), 140<<20))
	m.mustSteer("warm", "pinned", "table")
	if s := m.Stats(); s.CacheSize != most || s.MinCacheSize != least || s.ResidentPages != 141<<20/hintPage {
		t.Fatalf("while memory is ample: %+v", s)
	}

	hog := limited.StartChild(t, memoryHog)
	rig.Eventually(t, "room for the other program", func() bool { return hog.Stdout() != "" || hog.Exited() })
	if s := m.Stats(); hog.Exited() || s.CacheSize > 96<<20 || s.CacheSize < least || s.MaxCacheSize != most {
		t.Fatalf("while memory is short (the program ended: %v %s): %+v", hog.Exited(), hog.Stderr(), s)
	}
	m.wantResident("pinned", 256)
	wantFile(t, m.Path("pinned"), rig.Random(256, 256*hintPage))

	hog.Kill()
	rig.Eventually(t, "the cache to grow back", func() bool { return strings.Contains(m.Log(), "grown back to 144 MiB") })
	wantText(t, m.Log(), "memory is short")
	wantText(t, m.mustSteer("warm", "table"), "100.0% cached")
}
