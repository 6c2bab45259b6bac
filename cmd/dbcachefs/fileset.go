package main

import (
	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// onFileSets makes c act on each file of its operands.
func onFileSets(c *cobra.Command, act func([]fileSet) error) *cobra.Command {
	s := declareSelection(c.Flags())
	c.RunE = func(_ *cobra.Command, operands []string) error {
		sets, err := s.fileSets(operands)
		if err != nil {
			return err
		}
		defer s.noteMissingNames()
		return act(sets)
	}
	return c
}

// A fileSet is the files of one target, with the statistics of their mounts.
type fileSet struct {
	title  string
	files  []place
	mounts map[string]report.Mount // by mountpoint; shared by all sets
}

func (s *selection) fileSets(operands []string) ([]fileSet, error) {
	targets, err := s.targets(operands)
	if err != nil {
		return nil, err
	}
	var sets []fileSet
	mounts := map[string]report.Mount{}
	for _, t := range targets {
		files, err := t.files()
		if err != nil {
			return nil, err
		}
		for _, p := range t.places {
			if _, known := mounts[p.mountpoint]; !known {
				if mounts[p.mountpoint], err = mountStatsAt(p); err != nil {
					return nil, err
				}
			}
		}
		sets = append(sets, fileSet{s.title(t), files, mounts})
	}
	return sets, nil
}

// A residency is how much of some files the cache holds, in bytes.
type residency struct {
	size, resident, pinned int64
	uncached               []string // files with cache=off or cache=kernel, which are not counted
}

func (s fileSet) residency() (r residency, err error) {
	for _, p := range s.files {
		var f report.File
		if err := decodeStats(p.path, &f); unlessGone(err) != nil {
			return r, err
		}
		if f.Cache != "on" && f.Cache != "" {
			r.uncached = append(r.uncached, p.path)
			continue
		}
		page := int64(s.mounts[p.mountpoint].PageSize)
		r.size += f.Size
		r.resident += min(f.ResidentPages*page, f.Size)
		r.pinned += min(f.PinnedPages*page, f.Size)
	}
	return r, nil
}

func countFiles(n int) string {
	if n == 1 {
		return "1 file"
	}
	return display.Count(int64(n)) + " files"
}
