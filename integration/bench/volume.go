package main

import (
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// A volume belongs to one side at a time, so that sides share no cached page and no counter.
type volume struct {
	*rig.Loop
	loaded *dataset // what it holds unchanged, if anything
}

func newVolume(t rig.T, size int64) *volume {
	loop := rig.NewLoop(t, rig.LoopOptions{Size: size})
	if strings.TrimSpace(readText(t, loop.Sysfs("loop/dio"))) != "1" {
		t.Fatalf("the filesystem under -data has no direct I/O, so it would cache the volume")
	}
	// The setting outlives the attachment, so it is put back.
	readAhead := loop.Sysfs("queue/read_ahead_kb")
	before := readText(t, readAhead)
	t.Cleanup(func() { rig.Check(t, os.WriteFile(readAhead, []byte(before), 0)) })
	rig.Check(t, os.WriteFile(readAhead, []byte("128"), 0))
	return &volume{Loop: loop}
}

// stage leaves the workload's data on the first n volumes, and none of it in memory.
func (b *bench) stage(w *workload, set manifest, n int) error {
	start := time.Now()
	var copies errgroup.Group
	for _, v := range b.volumes[:n] {
		if v.loaded != w.data {
			v.loaded = nil
			copies.Go(func() error {
				return rig.Scope(func(t rig.T) { copySet(t, set, filepath.Join(v.Dir, dataFolder)) })
			})
		}
	}
	if err := copies.Wait(); err != nil {
		return fmt.Errorf("copying %s: %w", set.dir, err)
	}
	for _, v := range b.volumes[:n] {
		v.Remount()
		v.loaded = w.data
		if w.writes {
			v.loaded = nil
		}
	}
	if b.verbose {
		log.Printf("%s: the volumes were ready in %.1f s", w.name, time.Since(start).Seconds())
	}
	return nil
}

// copySet copies large files with direct I/O, which is several times faster
// than filling the kernel's cache with them.
func copySet(t rig.T, set manifest, to string) {
	rig.Check(t, os.RemoveAll(to))
	runner := rig.Runner{Limit: processLimit}
	runner.Run(t, "cp", "--archive", "--attributes-only", set.dir, to)
	rig.Check(t, fs.WalkDir(os.DirFS(set.dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		source, target := filepath.Join(set.dir, name), filepath.Join(to, name)
		if info.Size() > 4*mib {
			runner.Run(t, "dd", "if="+source, "of="+target, "bs=8M", "iflag=direct", "oflag=direct", "status=none")
			return nil
		}
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		return os.WriteFile(target, content, 0)
	}))
}
