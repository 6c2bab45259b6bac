package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// processLimit ends a process that hangs.
const processLimit = time.Hour

// A bench holds what all sessions share.
type bench struct {
	*options
	ctx context.Context
	// volumes has one for each side of the workload at hand, by whether it is throttled.
	volumes      map[bool][]*volume
	sqliteClient string
	predicted    []prediction
}

// volumesOf returns, for each volume on which a workload runs, whether it is throttled.
func (o *options) volumesOf(w *workload) (volumes []bool) {
	if o.throttled && !w.unthrottledOnly {
		volumes = append(volumes, true)
	}
	if o.unthrottled && !w.twice && (!o.predictions || len(volumes) == 0) {
		volumes = append(volumes, false)
	}
	return slices.DeleteFunc(volumes, func(throttled bool) bool { return len(sidesOf(w, o, throttled)) == 0 })
}

// runMatrix measures each workload, and saves the results after each. A side
// that fails is reported, and the others still run.
func runMatrix(ctx context.Context, t rig.T, o *options, res *results) {
	if os.Geteuid() != 0 {
		t.Fatalf("the benchmark needs root, for its loop devices and cgroups")
	}
	work, err := filepath.Abs(o.data)
	rig.Check(t, err)
	rig.Check(t, os.MkdirAll(work, 0o755))
	rig.Check(t, os.Setenv("TMPDIR", work))     // the volumes' images must not land on a tmpfs
	rig.Check(t, os.Setenv("CGO_ENABLED", "0")) // as the Makefile builds
	chosen := slices.DeleteFunc(slices.Clone(o.workloads), func(w *workload) bool { return len(o.volumesOf(w)) == 0 })
	b := &bench{options: o, ctx: ctx, volumes: map[bool][]*volume{}, sqliteClient: buildSQLiteClient(t)}
	for _, w := range chosen {
		for _, throttled := range o.volumesOf(w) {
			for i, side := range sidesOf(w, o, throttled) {
				if side.mounted {
					rig.Binary(t)
				}
				if side.library {
					rig.Library(t)
				}
				if i == len(b.volumes[throttled]) {
					b.volumes[throttled] = append(b.volumes[throttled], newVolume(t, 8*o.memory, throttled))
				}
			}
		}
	}
	sets, err := prepareAll(chosen, work, o.memory)
	rig.Check(t, err)
	maps.Copy(res.Data, sets)
	if slow := b.volumes[true]; len(slow) > 0 && !o.predictions && res.Volume == nil {
		res.Volume = new(slow[0].calibrate(t))
	}
	conditions := describeConditions(o)
	for _, throttled := range []bool{true, false} {
		for _, w := range chosen {
			if !slices.Contains(o.volumesOf(w), throttled) {
				continue
			}
			rig.Check(t, context.Cause(ctx))
			rows, err := b.compare(w, sets[w.data.name], throttled)
			if err != nil {
				t.Errorf("%v", err)
			}
			if !o.predictions { // the recording slows the mount
				res.record(conditions, rows)
				rig.Check(t, res.save(o.out))
			}
		}
	}
	if o.predictions {
		fmt.Print(predictionsTable(b.predicted))
	}
}
