package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/top"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

func statsCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "stats [flags] PATH",
		Short: "Show the statistics of a mount, a directory or a file",
		Long: "It begins with the requests that went to the volume, and an estimate of those that the kernel's cache\n" +
			"would have needed with the same memory. For a directory it shows the mount, and then the sum of the\n" +
			"files below the directory.\n\n" + relationDetails,
		Example: examples("dbcachefs stats /srv/db", "dbcachefs stats --json /srv/db/shop.db",
			"dbcachefs stats --relation orders /var/lib/postgresql/17/main"),
	}
	asJSON := c.Flags().Bool("json", false, "print JSON; with --relation, an object for each")
	s := declareSelection(c.Flags())
	c.RunE = func(_ *cobra.Command, operands []string) error {
		targets, err := s.targets(operands)
		if err != nil {
			return err
		}
		defer s.noteMissingNames()
		for i, t := range targets {
			text, err := describe(t, *asJSON)
			if err != nil {
				return err
			}
			if !*asJSON && !t.places[0].info.IsDir() {
				if title := s.title(t); t.relation || title != display.Name(t.name) {
					text = strings.Repeat("\n", min(i, 1)) + title + ":\n" + text
				}
			}
			if _, err := fmt.Print(text); err != nil {
				return err
			}
		}
		return nil
	}
	return c
}

func describe(t target, asJSON bool) (string, error) {
	if t.relation {
		return describeRelation(t, asJSON)
	}
	p := t.places[0]
	if p.info.IsDir() && p.path != p.mountpoint {
		return describeDirectory(p, asJSON)
	}
	if asJSON {
		raw, err := control.Stats[json.RawMessage](p.path)
		if err != nil {
			return "", err
		}
		return indentedJSON(raw)
	}
	whole, err := mountStatsAt(p)
	if err != nil || p.info.IsDir() {
		return top.MountSummary(whole), err
	}
	var file report.File
	err = decodeStats(p.path, &file)
	return top.FileSummary(file, whole.PageSize), err
}

// describeRelation sums up the files of a table or index, with the keys of a directory.
func describeRelation(t target, asJSON bool) (string, error) {
	sum := struct {
		Relation string `json:"relation"`
		report.Directory
	}{Relation: t.name}
	for _, p := range t.places {
		var file report.File
		if err := decodeStats(p.path, &file); err == nil {
			sum.Add(file.Counters, file.Size)
		} else if unlessGone(err) != nil {
			return "", err
		}
	}
	if asJSON {
		return indentedJSON(sum)
	}
	whole, err := mountStatsAt(t.places[0])
	return top.DirectorySummary(sum.Directory, whole.PageSize), err
}

func describeDirectory(p place, asJSON bool) (string, error) {
	var both struct {
		report.Mount
		Directory *report.Directory `json:"directory,omitempty"`
	}
	if err := decodeStats(p.path, &both.Mount); err != nil {
		return "", err
	}
	text := top.MountSummary(both.Mount)
	if sum, err := control.Directory(p.path); err != nil {
		note(err.Error())
	} else {
		both.Directory = &sum
		text += "\nbelow " + display.Name(p.path) + ":\n" + top.DirectorySummary(sum, both.PageSize)
	}
	if asJSON {
		return indentedJSON(both)
	}
	return text, nil
}

// mountStatsAt asks the nearest directory that the caller may read: any answers for the mount.
func mountStatsAt(p place) (stats report.Mount, err error) {
	dir := p.path
	if !p.info.IsDir() {
		dir = filepath.Dir(dir)
	}
	for {
		if err = decodeStats(dir, &stats); !errors.Is(err, fs.ErrPermission) || len(dir) <= len(p.mountpoint) {
			return stats, err
		}
		dir = filepath.Dir(dir)
	}
}

func decodeStats[T report.Mount | report.File](path string, into *T) (err error) {
	*into, err = control.Stats[T](path)
	return err
}

func indentedJSON[T any](value T) (string, error) {
	encoded, err := json.MarshalIndent(value, "", "  ")
	return string(encoded) + "\n", err
}

func printJSON[T any](value T) error {
	text, err := indentedJSON(value)
	if err == nil {
		_, err = fmt.Print(text)
	}
	return err
}
