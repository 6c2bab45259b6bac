package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/postgres"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// This file turns the operands of hint, warm and evict into files on a mount.

// A place is a regular file or a directory on a live mount.
type place struct {
	path       string // resolved
	mountpoint string
	info       fs.FileInfo
}

// A target is what the user named: one place, or all the files of a relation.
type target struct {
	name     string // as typed, or the relation's full name
	relation bool
	places   []place
}

func locate(path string) (place, error) {
	mount, resolved, err := attach.Containing(path)
	if err != nil {
		return place{}, err
	}
	if err := mount.CheckLive(); err != nil {
		return place{}, err
	}
	root, err := os.Stat(mount.Mountpoint)
	if err != nil {
		return place{}, err
	}
	info, err := os.Stat(resolved)
	switch {
	case err != nil:
		return place{}, err
	case deviceOf(info) != deviceOf(root):
		return place{}, fmt.Errorf("%s is not on a dbcachefs mount, but on a filesystem that is mounted inside one", resolved)
	case !info.IsDir() && !info.Mode().IsRegular():
		return place{}, fmt.Errorf("%s is neither a regular file nor a directory", resolved)
	}
	return place{resolved, mount.Mountpoint, info}, nil
}

func deviceOf(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Dev }
func inodeOf(info fs.FileInfo) uint64  { return info.Sys().(*syscall.Stat_t).Ino }

// files lists the regular files at or below the target, each once. It follows no
// symbolic link below it, and enters no other filesystem.
func (t target) files() (files []place, err error) {
	seen := map[[2]uint64]bool{}
	for _, top := range t.places {
		err := filepath.WalkDir(top.path, func(path string, entry fs.DirEntry, err error) error {
			var info fs.FileInfo
			if err == nil {
				info, err = entry.Info()
			}
			if err != nil {
				return unlessGone(err)
			}
			switch id := [2]uint64{deviceOf(info), inodeOf(info)}; {
			case id[0] != deviceOf(top.info) && info.IsDir():
				return fs.SkipDir
			case id[0] == deviceOf(top.info) && info.Mode().IsRegular() && !seen[id]:
				seen[id], files = true, append(files, place{path, top.mountpoint, info})
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

// unlessGone excuses a file that a running database has deleted since it was listed.
func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ESTALE) {
		return nil
	}
	return err
}

// A selection is the flags by which commands take and show PostgreSQL's names.
type selection struct {
	relations []string
	names     bool
	namer     postgres.Namer
}

const relationDetails = "With --relation, PATH is PostgreSQL's data directory. A NAME is written like orders_pkey, public.orders\n" +
	"or shop.public.orders, and stands for all files of that relation, its partitions and its TOAST table."

func declareSelection(flags *pflag.FlagSet) *selection {
	s := new(selection)
	flags.StringArrayVarP(&s.relations, "relation", "r", nil, "only the PostgreSQL table or index of this `NAME`; may be repeated")
	flags.BoolVar(&s.names, "names", true, "show PostgreSQL's names of files; --names=false does not ask the server")
	flags.StringVar(&s.namer.Psql, "psql", "", "the `COMMAND` that reaches PostgreSQL, such as 'psql -h 127.0.0.1 -U admin'; or just its URL")
	return s
}

// targets fails unless every operand is on a mount, so that a slip changes nothing.
func (s *selection) targets(paths []string) (targets []target, err error) {
	if len(s.relations) > 0 {
		if len(paths) != 1 {
			return nil, usagef("with --relation, give one PATH: the data directory")
		}
		return s.relationTargets(paths[0])
	}
	for _, path := range paths {
		p, err := locate(path)
		if errors.Is(err, fs.ErrNotExist) && path == filepath.Base(path) {
			err = fmt.Errorf("%w; for a PostgreSQL table or index, write DATADIR --relation %s", err, path)
		}
		if err != nil {
			return nil, err
		}
		targets = append(targets, target{name: path, places: []place{p}})
	}
	return targets, nil
}

func (s *selection) lookUp(path string) ([]postgres.Found, error) {
	resolved, err := attach.Resolve(path)
	if err != nil {
		return nil, err
	}
	if s.namer.DataDir, err = postgres.Find(resolved); err != nil {
		return nil, err
	}
	return postgres.Cluster{Dir: s.namer.DataDir, Psql: s.namer.Psql}.Lookup(s.relations)
}

func (s *selection) relationTargets(dataDir string) (targets []target, err error) {
	relations, err := s.lookUp(dataDir)
	for _, r := range relations {
		t := target{name: r.Name, relation: true}
		for _, file := range r.Files {
			p, err := locate(file)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", r.Name, err)
			}
			t.places = append(t.places, p)
		}
		targets = append(targets, t)
	}
	return targets, err
}

// title is a target's name for a terminal, with the relation that a file holds.
func (s *selection) title(t target) string {
	if t.relation || !s.names || t.places[0].info.IsDir() {
		return display.Name(t.name)
	}
	if relation := s.namer.Name(t.places[0].path); relation != "" {
		return display.Name(t.name + " = " + relation)
	}
	return display.Name(t.name)
}

// noteMissingNames says why names were left out, which is no failure of the command.
func (s *selection) noteMissingNames() {
	if s.namer.Err != nil {
		note(s.namer.Err.Error())
	}
}
