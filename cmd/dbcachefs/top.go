package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/postgres"
	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/top"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

// minInterval keeps top from competing with the database for the daemon.
const minInterval = 100 * time.Millisecond

func topCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "top [flags] PATH",
		Short: "Watch the files of a mount, or of a directory on it",
		Long: "PAGES are resident, and ZIP are those of them that are compressed. READS and WRITES go to the device.\n" +
			"HIT leaves out pages that were read ahead. A narrow table lacks some columns; set COLUMNS for a wider one.\n" +
			"Without a terminal, it prints the totals once. On root's mount, other users see the files that they may read.\n\n" + relationDetails,
		Example: examples(
			"dbcachefs top /srv/db",
			"dbcachefs top --count 6 --interval 10s /srv/db > minute.txt",
			"dbcachefs top --json --relation orders /var/lib/postgresql/17/main",
		),
	}
	flags := c.Flags()
	var watcher top.Watcher
	flags.DurationVar(&watcher.Interval, "interval", time.Second, "`TIME` between updates")
	count := flags.Int("count", 0, "print `N` plain tables: the totals, then the rates of each interval")
	flags.IntVar(&watcher.Rows, "files", 0, "print only the `N` files with the most pages")
	asJSON := flags.Bool("json", false, "print the totals as JSON, one line for each of --count")
	s := declareSelection(flags)
	dataDir := flags.String("pgdata", "", "PostgreSQL's data `DIR`, if PATH is a tablespace")
	c.RunE = func(_ *cobra.Command, operands []string) error {
		if watcher.Interval < minInterval || *count < 0 || watcher.Rows < 0 {
			return usagef("--interval must be at least %v, and --count and --files not negative", minInterval)
		}
		w, err := newWatched(operands[0], *dataDir, s)
		if err != nil {
			return err
		}
		defer s.noteMissingNames()
		watcher.Title, watcher.Fetch, watcher.Columns = w.dir.path, w.snapshot, outputColumns()
		switch {
		case *asJSON:
			return watcher.PrintJSON(os.Stdout, max(*count, 1))
		case *count == 0 && term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stdout.Fd())) && os.Getenv("TERM") != "dumb":
			return watcher.Interact(os.Stdin, os.Stdout)
		}
		return watcher.Print(os.Stdout, max(*count, 1))
	}
	return c
}

// outputColumns is the width of the terminal, or else $COLUMNS, or else 80.
func outputColumns() int {
	columns, _, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || columns <= 0 {
		columns, _ = strconv.Atoi(os.Getenv("COLUMNS"))
	}
	return cmp.Or(max(columns, 0), 80)
}

// watched is what top looks at.
type watched struct {
	*selection
	dir  place
	only map[string]bool // the resolved paths of the chosen relations; nil for all files
}

func newWatched(path, dataDir string, s *selection) (w watched, err error) {
	w.selection = s
	if w.dir, err = locate(path); err != nil {
		return w, err
	}
	if !w.dir.info.IsDir() {
		return w, fmt.Errorf("%s is a file; name a directory, or use dbcachefs stats", path)
	}
	if len(s.relations) > 0 {
		err = w.choose(cmp.Or(dataDir, path))
		return w, err
	}
	if dataDir == "" {
		s.namer.DataDir, _ = postgres.Find(w.dir.path) // most directories are not PostgreSQL's
	} else if dataDir, err = attach.Resolve(dataDir); err == nil {
		s.namer.DataDir, err = postgres.Find(dataDir)
	}
	return w, err
}

func (w *watched) choose(dataDir string) error {
	relations, err := w.lookUp(dataDir)
	w.only = map[string]bool{}
	for _, r := range relations {
		for _, file := range r.Files {
			if resolved, err := attach.Resolve(file); err == nil {
				w.only[resolved] = true
			}
		}
	}
	return err
}

func (w watched) snapshot() (s top.Snapshot, err error) {
	if _, err := locate(w.dir.path); err != nil {
		return s, err
	}
	if err := decodeStats(w.dir.path, &s.Mount); err != nil {
		return s, err
	}
	s.Time, s.Relations = time.Now(), map[string]string{}
	files, err := control.Files(w.dir.path)
	for _, f := range files {
		path := filepath.Join(w.dir.path, f.Path)
		if w.only != nil && !w.only[path] {
			continue
		}
		if s.Files = append(s.Files, f); w.names {
			if relation := w.namer.Name(path); relation != "" {
				s.Relations[f.Path] = relation
			}
		}
	}
	return s, err
}
