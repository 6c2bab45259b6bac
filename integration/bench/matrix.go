package main

import (
	"context"
	"log"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// processLimit ends a process that hangs.
const processLimit = time.Hour

// A bench holds what all sessions share.
type bench struct {
	*options
	ctx          context.Context
	volume       *rig.Loop
	loaded       *dataset // what the volume holds unchanged, if anything
	sqliteClient string
}

// runMatrix runs each workload's rounds, and saves the results after each
// session. A session that fails is reported, and the others still run.
func runMatrix(ctx context.Context, t rig.T, o *options, res *results) {
	if os.Geteuid() != 0 {
		t.Fatalf("the benchmark needs root, for its loop device and cgroups")
	}
	if _, err := os.Stat("examples"); err != nil {
		t.Fatalf("run the benchmark from the top of the source tree: %v", err)
	}
	work, err := filepath.Abs(o.data)
	rig.Check(t, err)
	rig.Check(t, os.MkdirAll(work, 0o755))
	rig.Check(t, os.Setenv("TMPDIR", work))     // the volume's image must not land on a tmpfs
	rig.Check(t, os.Setenv("CGO_ENABLED", "0")) // as the Makefile builds
	b := &bench{options: o, ctx: ctx, sqliteClient: buildSQLiteClient(t)}
	rig.Binary(t)
	sets, err := prepareAll(o.workloads, work, o.memory)
	rig.Check(t, err)
	maps.Copy(res.Data, sets)
	b.volume = newVolume(t, 8*o.memory)
	batch := res.begin(o)
	for _, w := range o.workloads {
		if w.unthrottledOnly && !o.unthrottled {
			continue
		}
		for round := 1; round <= o.rounds; round++ {
			for _, side := range sidesOf(w, o, round) {
				rig.Check(t, context.Cause(ctx))
				b.stage(t, w, sets[w.data.name])
				s := &session{bench: b, workload: w, side: side, set: sets[w.data.name], round: round}
				if err := rig.Scope(s.run); err != nil {
					log.Printf("%s failed", s)
					t.Errorf("%s: %v", s, err)
					b.loaded = nil
					continue
				}
				res.record(batch, s.runs, o.replace)
				rig.Check(t, res.save(o.out))
			}
		}
	}
}

func newVolume(t rig.T, size int64) *rig.Loop {
	volume := rig.NewLoop(t, rig.LoopOptions{Size: size})
	if strings.TrimSpace(readText(t, volume.Sysfs("loop/dio"))) != "1" {
		t.Fatalf("the filesystem under -data has no direct I/O, so it would cache the volume")
	}
	// The setting outlives the attachment, so it is put back.
	readAhead := volume.Sysfs("queue/read_ahead_kb")
	before := readText(t, readAhead)
	t.Cleanup(func() { rig.Check(t, os.WriteFile(readAhead, []byte(before), 0)) })
	rig.Check(t, os.WriteFile(readAhead, []byte("128"), 0))
	return volume
}

// stage leaves the workload's data on the volume, and none of it in memory.
func (b *bench) stage(t rig.T, w *workload, set manifest) {
	if b.loaded != w.data {
		dir := filepath.Join(b.volume.Dir, dataFolder)
		rig.Check(t, os.RemoveAll(dir))
		rig.Runner{Limit: processLimit}.Run(t, "cp", "--archive", "--sparse=never", set.dir, dir)
	}
	b.loaded = w.data
	if w.writes {
		b.loaded = nil
	}
	b.volume.Remount()
}
