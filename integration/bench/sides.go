package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// The kinds of sides. -sides takes all but the last, which -other adds. Each of -also has its own.
const (
	baseSide    = "base"
	poolSide    = "pool"
	defaultSide = "default"
	librarySide = "library"
	diskSide    = "disk"
	otherSide   = "other"
)

// A side is one way for a workload to reach the volume.
type side struct {
	kind, label string
	// direct makes fio open its files with O_DIRECT.
	direct bool
	// ownPool gives the memory to the database.
	ownPool bool

	// The rest is for a side that has a mount.
	mounted, library, disk bool
	binary                 string // empty for this tree's
	flags                  []string
	pool                   int64 // the database's, if not the advised one
}

var (
	kernelPeer       = &side{kind: baseSide, label: "kernel"}
	directPeer       = &side{kind: baseSide, label: "O_DIRECT", direct: true}
	uncompressedPeer = &side{kind: baseSide, label: "--compress off", mounted: true, library: true, flags: []string{"--compress", "off"}}
)

// sidesOf returns those of the chosen sides that apply to a workload.
func sidesOf(w *workload, o *options, throttled bool) []*side {
	ours := func(kind, label string) *side {
		return &side{
			kind: kind, label: strings.Join(append([]string{label}, o.mountFlags...), " "),
			mounted: true, library: kind != defaultSide, disk: kind == diskSide, flags: o.mountFlags,
		}
	}
	base := kernelPeer
	if w.peer != nil && !o.predictions {
		base = w.peer
	}
	sides := []*side{base}
	if w.data.hasPool() {
		sides = append(sides, &side{kind: poolSide, label: "own pool", ownPool: true})
	}
	// A peer with a mount has the library, so only a side that has it too compares with it.
	if !base.mounted {
		if o.otherBinary != "" {
			_, err := os.Stat(libraryBeside(o.otherBinary))
			sides = append(sides, &side{kind: otherSide, label: "other binary", mounted: true, library: err == nil, binary: o.otherBinary})
		}
		sides = append(sides, ours(defaultSide, "dbcachefs"))
	}
	sides = append(sides, ours(librarySide, "dbcachefs + library"))
	if w.group == largeDatabase && throttled {
		sides = append(sides, ours(diskSide, "dbcachefs + library + disk"))
	}
	sides = slices.DeleteFunc(sides, func(s *side) bool {
		return s.kind != otherSide && !slices.Contains(o.sides, s.kind) || w.twice && s.kind == defaultSide
	})
	for i, v := range o.variants {
		label := strings.Join(append([]string{fmt.Sprint("library, pool ", v.pool/mib)}, v.flags...), " ")
		sides = append(sides, &side{kind: fmt.Sprint("also ", i+1), label: label, mounted: true, library: true, flags: v.flags, pool: v.pool})
	}
	return sides
}

func libraryBeside(binary string) string {
	return filepath.Join(filepath.Dir(binary), "libdbcachefs.so")
}

// pool is the size of each database's own pool.
func (s *session) pool() int64 {
	d := s.workload.data
	switch {
	case !d.hasPool() || s.side.kind == baseSide && !s.workload.twice:
		return smallPool
	case s.workload.twice && s.side.ownPool:
		return smallPool/2 + s.cacheBeside(smallPool/2)/2
	case s.workload.twice:
		return cmp.Or(s.side.pool, smallPool/2)
	case s.side.ownPool:
		return smallPool + s.cacheBeside(smallPool)
	case s.side.disk:
		return s.memory * d.poolPercentWithDisk / 100 / mib * mib
	}
	return cmp.Or(s.side.pool, s.memory*d.poolPercent/100/mib*mib)
}

// cacheBeside is the largest cache that fits beside the databases.
func (s *session) cacheBeside(pool int64) int64 {
	databases := s.workload.data.reserve - smallPool + pool
	if s.workload.twice {
		databases *= 2
	}
	if s.side.disk { // for its buffers, and for the page tables of the large pool that goes with it
		databases += 32 * mib
	}
	return cacheSize(s.memory, databases)
}

// The daemon's documented bound is daemonPercent of the cache, and daemonFixedBytes more.
const (
	daemonPercent    = 108
	daemonFixedBytes = 32 * mib
)

// cacheSize is the largest cache whose daemon fits beside the database.
func cacheSize(memory, database int64) int64 {
	return (memory - database - daemonFixedBytes) * 100 / daemonPercent / mib * mib
}

// attach returns the directory through which the side sees its volume.
func (s *session) attach() string {
	if !s.side.mounted {
		return s.volume.Dir
	}
	flags := []string{"--cache-size", fmt.Sprintf("%dMiB", s.cacheBeside(s.pool())/mib)}
	if user := s.workload.data.user; s.side.library && user != "" {
		flags = append(flags, "--clients", user)
	}
	if s.side.disk {
		flags = append(flags, "--disk-cache", rig.Dir(s.t), "--disk-cache-size", fmt.Sprintf("%dMiB", s.diskSize/mib))
	}
	if s.predictions {
		s.trace = filepath.Join(rig.Dir(s.t), "requests.csv.gz")
		flags = append(flags, "--trace", s.trace)
	}
	s.mount = rig.NewMount(s.t, rig.Options{Runner: s.inside, Backing: s.volume.Dir, Binary: s.side.binary, Flags: append(flags, s.side.flags...)})
	if s.side.disk {
		s.mount.ExpectLog("the disk cache is slower than the volume") // as it is until the volume is throttled
	}
	if s.side.library && s.side.binary != "" {
		s.inside.Env = append(s.inside.Env, "LD_PRELOAD="+libraryBeside(s.side.binary))
	} else if s.side.library {
		s.inside = s.inside.Preloaded(s.t)
	}
	return s.mount.Point
}
