package main

import (
	"errors"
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
	slow   *rig.SlowLoop // nil for the fast volume, which is the machine's own disk
	loaded *dataset      // what it holds unchanged, if anything
}

// requests takes no flush for a write where the device can tell.
func (v *volume) requests() rig.DeviceStats {
	if v.slow != nil {
		return v.slow.Requests()
	}
	return v.Stats()
}

func newVolume(t rig.T, size int64, throttled bool) *volume {
	v := new(volume)
	if o := (rig.LoopOptions{Size: size}); throttled {
		v.slow = rig.NewSlowLoop(t, o)
		v.Loop = v.slow.Loop
	} else {
		v.Loop = rig.NewLoop(t, o)
	}
	loop := v.Loop
	if strings.TrimSpace(readText(t, loop.Sysfs("loop/dio"))) != "1" {
		t.Fatalf("the filesystem under -data has no direct I/O, so it would cache the volume")
	}
	// The setting outlives the attachment, so it is put back.
	readAhead := loop.Sysfs("queue/read_ahead_kb")
	before := readText(t, readAhead)
	t.Cleanup(func() { rig.Check(t, os.WriteFile(readAhead, []byte(before), 0)) })
	rig.Check(t, os.WriteFile(readAhead, []byte("128"), 0))
	return v
}

// stage leaves the workload's data on the volumes, and none of it in memory.
func (b *bench) stage(w *workload, set manifest, volumes []*volume) error {
	start := time.Now()
	var copies errgroup.Group
	for _, v := range volumes {
		if v.loaded != w.data || w.twice {
			v.loaded = nil
			copies.Go(func() error {
				return rig.Scope(func(t rig.T) { v.load(t, set, w.twice) })
			})
		}
	}
	if err := copies.Wait(); err != nil {
		return fmt.Errorf("copying %s: %w", set.dir, err)
	}
	for _, v := range volumes {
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

func (v *volume) load(t rig.T, set manifest, twice bool) {
	first, second := filepath.Join(v.Dir, dataFolder), filepath.Join(v.Dir, dataFolder+secondCopy)
	rig.Check(t, errors.Join(os.RemoveAll(first), os.RemoveAll(second)))
	if v.slow != nil { // its bytes take memory
		rig.Run(t, "sync", "--file-system", v.Dir)
		rig.Run(t, "fstrim", v.Dir)
	}
	if copySet(t, set, first); twice {
		copySet(t, set, second)
	}
}

// copySet copies large files with direct I/O, which is several times faster
// than filling the kernel's cache with them.
func copySet(t rig.T, set manifest, to string) {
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
