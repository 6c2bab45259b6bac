package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The names that -sides takes.
const (
	baseSide    = "base"
	defaultSide = "default"
	rulesSide   = "rules"
)

// A side is one way for a workload to reach the volume.
type side struct {
	label string
	// base marks the side that the others are divided by.
	base bool
	// direct makes fio open its files with O_DIRECT.
	direct bool
	// attach returns the directory that shows the volume.
	attach func(s *session) string
}

var (
	kernelPeer       = &side{label: "kernel", base: true, attach: plainVolume}
	directPeer       = &side{label: "O_DIRECT", base: true, direct: true, attach: plainVolume}
	bindfsPeer       = &side{label: "bindfs", base: true, attach: mountBindfs}
	uncompressedPeer = &side{label: "--compress off", base: true, attach: mountWith("--compress", "off")}
)

// sidesOf returns a round's sides. Their order alternates, so that a drift in
// the machine's speed favours none.
func sidesOf(w *workload, o *options, round int) (sides []*side) {
	labelled := func(label string) string { return strings.Join(append([]string{label}, o.mountFlags...), " ") }
	if slices.Contains(o.sides, baseSide) {
		sides = append(sides, kernelPeer)
		if w.peer != nil {
			sides[0] = w.peer
		}
	}
	if slices.Contains(o.sides, defaultSide) {
		sides = append(sides, &side{label: labelled("dbcachefs"), attach: mountWith(o.mountFlags...)})
	}
	if slices.Contains(o.sides, rulesSide) && w.group == largeDatabase && round <= o.rulesRounds {
		flags := append([]string{"--config", filepath.Join("examples", w.data.name+".toml")}, o.mountFlags...)
		sides = append(sides, &side{label: labelled("dbcachefs + rules"), attach: mountWith(flags...)})
	}
	if round%2 == 0 {
		slices.Reverse(sides)
	}
	return sides
}

func plainVolume(s *session) string { return s.volume.Dir }

// cacheSize is the largest cache whose daemon, at its documented bound of
// 1.08 x the cache + 32 MiB, fits beside the database.
func cacheSize(memory, database int64) int64 {
	return (memory - database - 32*mib) * 100 / 108 / mib * mib
}

func mountWith(flags ...string) func(s *session) string {
	return func(s *session) string {
		size := fmt.Sprintf("%dMiB", s.set.CacheSize/mib)
		all := append([]string{"--cache-size", size}, flags...)
		s.mount = rig.NewMount(s.t, rig.Options{Runner: s.inside, Backing: s.volume.Dir, Flags: all})
		return s.mount.Point
	}
}

func mountBindfs(s *session) string {
	point := rig.Dir(s.t)
	s.t.Cleanup(func() { rig.Detach(s.t, point) })
	daemon := s.inside.Start(s.t, "bindfs", "-f", "-o", "direct_io", s.volume.Dir, point)
	rig.Eventually(s.t, "bindfs", func() bool {
		mounted, _ := mountinfo.Mounted(point) // an error means not yet
		return mounted || daemon.Exited()
	})
	if daemon.Exited() {
		s.t.Fatalf("bindfs: %s", daemon.Stderr())
	}
	return point
}
