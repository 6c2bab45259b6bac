package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/policy"
)

var modelPolicies = policy.Names()

// modelRun makes the same random calls on a mount and on a plain directory.
type modelRun struct {
	rng          *rand.Rand
	limit        int64
	mount, plain *world
	recent       []modelCall // the last calls, for the report of a failure
	succeeded    map[string]int
	between      func() error // comes before each call, unless it is nil
}

type modelCall struct {
	step int
	name string
	operands
}

func (c modelCall) String() string { return fmt.Sprintf("\n%d: %s %+v", c.step, c.name, c.operands) }

func newModelRun(t *testing.T, dir string, seed uint64, limit int64) *modelRun {
	r := &modelRun{
		rng: rand.New(rand.NewPCG(seed, 0)), limit: limit, succeeded: map[string]int{},
		mount: newWorld(dir, true), plain: newWorld(rig.Dir(t), false),
	}
	t.Cleanup(func() { _ = r.closeAll() }) // only after a failure is anything open
	return r
}

func (r *modelRun) closeAll() error { return errors.Join(r.mount.closeAll(), r.plain.closeAll()) }

func (r *modelRun) run(steps int) error {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	var weighted []*modelOp
	for i, op := range modelOps {
		weighted = append(weighted, slices.Repeat([]*modelOp{&modelOps[i]}, op.weight)...)
	}
	for step := range steps {
		op, o := oneOf(r.rng.Int(), weighted...), drawOperands(r.rng, r.limit)
		var err error
		if r.between != nil {
			err = r.between()
		}
		if clients := r.mount.clients; clients != nil && err == nil {
			op = clients.steer(step, op, &o, r.succeeded["msync"] > 0)
			err = clients.disturb(&r.mount.slots[o.peer], &r.plain.slots[o.peer], o)
		}
		if err == nil {
			r.recent = append(r.recent[max(0, len(r.recent)-30):], modelCall{step, op.name, o})
			err = r.compare(op, o)
		}
		if err != nil {
			return fmt.Errorf("%w\nafter:%v", err, r.recent)
		}
	}
	return errors.Join(r.closeAll(), compareTrees(r.mount.root, r.plain.root))
}

func (r *modelRun) compare(op *modelOp, o operands) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("%s: %v", op.name, fault)
		}
	}()
	if strings.HasSuffix(op.name, "mapping") && r.mount.slots[o.slot].cannotBeMapped() {
		return nil
	}
	want, wantErr := op.run(r.plain, &r.plain.slots[o.slot], o)
	got, gotErr := op.run(r.mount, &r.mount.slots[o.slot], o)
	var wantErrno, gotErrno unix.Errno
	if errors.As(wantErr, &wantErrno) != errors.As(gotErr, &gotErrno) || wantErrno != gotErrno {
		return fmt.Errorf("%s: the mount returned %q, the plain directory %q", op.name, fmt.Sprint(gotErr), fmt.Sprint(wantErr))
	}
	if wantErr == nil {
		r.succeeded[op.name]++
	}
	if err := rig.Differ(got, want); err != nil {
		return fmt.Errorf("%s: %w\nthe mount's result begins %.60q\nthe plain one begins %.60q", op.name, err, got, want)
	}
	return nil
}

// describeTree maps each name below root to its metadata and content.
func describeTree(root string) (map[string][]byte, error) {
	tree := map[string][]byte{}
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == root {
			return err
		}
		var st unix.Stat_t
		description, err := shownStat(&st, unix.Lstat(path, &st))
		var content []byte
		if err == nil && entry.Type().IsRegular() {
			content, err = os.ReadFile(path)
		} else if err == nil && !entry.IsDir() {
			content, err = shown(os.Readlink(path))
		}
		tree[strings.TrimPrefix(path, root)] = append(description, content...)
		return err
	})
	return tree, err
}

func compareTrees(gotRoot, wantRoot string) error {
	got, gotErr := describeTree(gotRoot)
	want, wantErr := describeTree(wantRoot)
	if err := errors.Join(gotErr, wantErr); err != nil {
		return err
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(got)), slices.Collect(maps.Keys(want))) {
		if err := rig.Differ(got[name], want[name]); err != nil {
			return fmt.Errorf("%s%s, with its metadata first: %w", gotRoot, name, err)
		}
	}
	return nil
}

// excuseHints allows for pins beyond the limit, and for kernels without passthrough.
func excuseHints(m *rig.Mount) { m.ExpectLog(`pins may take|cache=kernel acts as`) }

func TestModel(t *testing.T) { runModels(t, false) }

func TestModelWithTheLibrary(t *testing.T) { runModels(t, true) }

// The soak makes 8 runs of 5 rounds of 37,500 calls: a million and a half.
func runModels(t *testing.T, withLibrary bool) {
	t.Parallel()
	for seed, c := range []struct {
		pageKiB, frames int
		flags           string
	}{
		{4, 32, "--compress on"},
		{4, 4, "--compress off --write-mode through"},
		{8, 16, "--compress on"},
		{64, 4, "--compress off"},
		{16, 16, "--compress on --write-mode through --allocator mgr"},
		{4, 64, "--allocator global"},
		{4, 8, "--prefetch=false"},
		{32, 8, "--compress on --allocator mgr"},
	} {
		size := int64(c.pageKiB*c.frames) << 10
		flags := fmt.Sprintf("--policy %s --page-size %dKiB --cache-size %dKiB %s", oneOf(seed, modelPolicies...), c.pageKiB, size>>10, c.flags)
		t.Run(flags, func(t *testing.T) {
			t.Parallel()
			m := rig.New(t, strings.Fields(flags)...)
			excuseHints(m)
			r := newModelRun(t, m.Point, uint64(seed), max(2*size, 128<<10))
			if withLibrary {
				r.mount.clients = newModelClients(t, oneOf(seed, sanitizedLibrary, plainLibrary, plainLibrary, plainLibrary)(t), uint64(seed))
			}
			var clientHits int64
			for round := range rig.Scale(2, 5) {
				if round > 0 {
					m.Start()
				}
				rig.Check(t, r.run(rig.Scale(1500, 37_500)))
				clientHits += m.Stats().ClientHits
				m.Unmount()
				rig.Check(t, compareTrees(m.Backing, r.plain.root))
			}
			if clients := r.mount.clients; clients != nil {
				t.Logf("%d hits in clients; %d stopped reads went on, and %d were killed", clientHits, clients.resumed, clients.kills)
				if clientHits == 0 || clients.resumed == 0 {
					t.Error("the run says nothing of the library")
				}
			}
			for _, op := range modelOps {
				if r.succeeded[op.name] == 0 {
					t.Errorf("%s never succeeded, so the run says nothing of it", op.name)
				}
			}
		})
	}
}

func TestModelConcurrentlyUnderTheRaceDetector(t *testing.T) {
	t.Parallel()
	rig.Tool(t, "gcc")
	m := rig.NewMount(t, rig.Options{
		Binary: rig.Build(t, "-race", "-tags", "invariants"),
		Flags:  []string{"--cache-size", "256KiB", "--compress", "on"},
	})
	excuseHints(m)
	var runs errgroup.Group
	plainRoots := map[string]string{}
	for seed := range uint64(4) {
		name := fmt.Sprint(seed)
		rig.Check(t, os.Mkdir(m.Path(name), 0o755))
		r := newModelRun(t, m.Path(name), 100+seed, 256<<10)
		if seed%2 == 1 {
			r.mount.clients = newModelClients(t, plainLibrary(t), seed)
		}
		plainRoots[name] = r.plain.root
		runs.Go(func() error { return r.run(rig.Scale(800, 8000)) })
	}
	rig.Check(t, runs.Wait())
	rig.Check(t, raceOnSharedNames(m.Point, rig.Scale(800, 8000)))
	m.Unmount()
	for name, plain := range plainRoots {
		rig.Check(t, compareTrees(m.BackingPath(name), plain))
	}
}

// raceOnSharedNames has no model, as the calls have no order. It gives the race
// detector and the invariants work, and lets no call fail as no filesystem would.
func raceOnSharedNames(dir string, steps int) error {
	var workers errgroup.Group
	for seed := range uint64(4) {
		workers.Go(func() error {
			w, rng := newWorld(dir, true), rand.New(rand.NewPCG(seed, 1))
			for range steps {
				op, o := oneOf(rng.Int(), modelOps...), drawOperands(rng, 256<<10)
				if strings.HasSuffix(op.name, "mapping") { // another's truncation would raise SIGBUS
					op = nameOps[0]
				}
				if _, err := op.run(w, &w.slots[o.slot], o); errors.Is(err, unix.EIO) || errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ESTALE) {
					return errors.Join(fmt.Errorf("%s %+v: %w", op.name, o, err), w.closeAll())
				}
			}
			return w.closeAll()
		})
	}
	return workers.Wait()
}
