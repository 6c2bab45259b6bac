package integration

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func excuseTakeovers(m *rig.Mount) {
	excuseHints(m)
	m.ExpectRestarts()
}

// Four models run at once, so that each kill and upgrade finds several requests under way.
func TestModelThroughKillsAndUpgrades(t *testing.T) {
	t.Parallel()
	m := rig.New(t, "--cache-size", "512KiB", "--compress", "on")
	excuseTakeovers(m)
	var runs errgroup.Group
	plainRoots, stop := map[string]string{}, make(chan struct{})
	for seed := range uint64(4) {
		name := fmt.Sprint(seed)
		rig.Check(t, os.Mkdir(m.Path(name), 0o755))
		r := newModelRun(t, m.Path(name), 200+seed, 256<<10)
		if seed%2 == 1 {
			r.mount.clients = newModelClients(t, plainLibrary(t), seed)
		}
		plainRoots[name] = r.plain.root
		runs.Go(func() error {
			for {
				select {
				case <-stop:
					return nil
				default:
				}
				if err := r.run(800); err != nil {
					return err
				}
			}
		})
	}
	func() {
		defer func() {
			close(stop)
			if err := runs.Wait(); err != nil {
				t.Error(err)
			}
		}()
		rng := rand.New(rand.NewPCG(1, 4))
		for range rig.Scale(40, 1000) {
			time.Sleep(time.Duration(rng.IntN(60)) * time.Millisecond)
			if rng.IntN(3) == 0 {
				m.Upgrade("--cache-size", oneOf(rng.Int(), "256KiB", "512KiB", "2MiB"), "--compress", oneOf(rng.Int(), "on", "off"))
			} else {
				m.KillDaemon()
			}
		}
		rig.Eventually(t, "hits in the clients of the last daemon", func() bool { return m.Stats().ClientHits > 0 })
	}()
	m.Unmount()
	for name, plain := range plainRoots {
		rig.Check(t, compareTrees(m.BackingPath(name), plain))
	}
}

// takeoverBugs show only when the daemon dies at the right moment: in the function that is
// named, or where the bug itself says.
var takeoverBugs = []struct {
	plantedBug
	diesIn string
}{
	{plantedBug{name: "a dirty page is lost", pkg: "cache", method: "heir.enter", statement: "dirty = 0",
		symptom: "wrong bytes"}, "fileOps.WriteAll"},
	{plantedBug{name: "an append is repeated", pkg: "fusefs", method: "fileOps.WriteAll",
		statement: "if in.Flags&unix.O_APPEND != 0 { in.Offset = uint64(o.files.opened(in.NodeId).cached.Size()); defer crashpoint.Kill() }",
		symptom:   "wrong bytes"}, ""},
	{plantedBug{name: "a lookup count is forgotten", pkg: "fusefs", method: "nodeTable.grant",
		statement: "t.mu.Lock(); n.holds--; n.lookups++; t.unlock(); return", symptom: "stale file handle"}, "nameOps.ReadDir"},
	{plantedBug{name: "a name is added twice", pkg: "fusefs", method: "nameOps.addName",
		statement: "return caller(in).Do(add)", symptom: "file exists"}, "tree.enterDescriptor"},
	{plantedBug{name: "a rename is repeated", pkg: "fusefs", method: "resumption.finishMove",
		statement: "return nil", symptom: `(rename|remove): the mount returned ".*no such file`}, "move.end"},
}

func TestModelWithACrashAtAnyStatement(t *testing.T) {
	t.Parallel()
	var bugs []plantedBug
	for _, bug := range takeoverBugs {
		bugs = append(bugs, bug.plantedBug)
	}
	daemon := buildCrashingDaemon(t, bugs)

	// The soak kills at every statement that a run reaches, and the quick form at a tenth.
	for seed, flags := range []string{"--page-size 4KiB --cache-size 128KiB", "--page-size 16KiB --cache-size 256KiB --compress on"} {
		t.Run(flags, func(t *testing.T) {
			m := daemon.mount(t, uint64(seed), strings.Fields(flags)...)
			r := newModelRun(t, m.Point, 300+uint64(seed), 256<<10)
			if r.between = m.allow; seed == 1 {
				r.mount.clients = newModelClients(t, plainLibrary(t), 1)
			}
			m.choose(func(int, string) bool { return m.rng.IntN(rig.Scale(10, 1)) == 0 })
			rig.Check(t, r.run(rig.Scale(2400, 12_000)))
			total, all := m.finish()
			t.Logf("%d kills in %d functions", total, len(all))
			for _, part := range []string{"fusefs.resumption.", "fusefs.nameOps.", "fusefs.nodeTable.", "internal/wal.", "internal/loop.", "cache/internal/recovery."} {
				if !slices.ContainsFunc(slices.Collect(maps.Keys(all)), func(function string) bool { return strings.Contains(function, part) }) {
					t.Errorf("the daemon never died in %s", part)
				}
			}
			m.Unmount()
			rig.Check(t, compareTrees(m.Backing, r.plain.root))
		})
	}

	for i, bug := range takeoverBugs {
		t.Run("planted: "+bug.name, func(t *testing.T) {
			m := daemon.mount(t, 0, "--cache-size", "256KiB")
			m.plan.Bug.Store(int32(i + 1))
			r := newModelRun(t, m.Point, 400, 256<<10)
			r.between = func() error {
				if m.plan.Kills.Load() <= 0 {
					m.choose(func(_ int, function string) bool { return function == "fusefs."+bug.diesIn })
				}
				return m.allow()
			}
			err := r.run(5000)
			m.finish()
			if err == nil || !regexp.MustCompile(bug.symptom).MatchString(err.Error()) {
				t.Errorf("the model did not fail with %q: %v", bug.symptom, err)
			}
			_ = r.closeAll()
			m.Kill()
		})
	}
}
