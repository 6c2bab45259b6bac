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
	ctx          context.Context
	volumes      []*volume // one for each side of the workload at hand
	sqliteClient string
	predicted    []prediction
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
	chosen := slices.DeleteFunc(slices.Clone(o.workloads), func(w *workload) bool {
		return w.unthrottledOnly && !o.unthrottled || len(sidesOf(w, o)) == 0
	})
	b := &bench{options: o, ctx: ctx, sqliteClient: buildSQLiteClient(t)}
	for _, w := range chosen {
		for i, side := range sidesOf(w, o) {
			if side.mounted {
				rig.Binary(t)
			}
			if side.library {
				rig.Library(t)
			}
			if i == len(b.volumes) {
				b.volumes = append(b.volumes, newVolume(t, 8*o.memory))
			}
		}
	}
	sets, err := prepareAll(chosen, work, o.memory)
	rig.Check(t, err)
	maps.Copy(res.Data, sets)
	conditions := describeConditions(o)
	for _, w := range chosen {
		rig.Check(t, context.Cause(ctx))
		rows, err := b.compare(w, sets[w.data.name], sidesOf(w, o))
		if err != nil {
			t.Errorf("%v", err)
		}
		if !o.predictions { // the recording slows the mount
			res.record(conditions, rows)
			rig.Check(t, res.save(o.out))
		}
	}
	if o.predictions {
		fmt.Print(predictionsTable(b.predicted))
	}
}
