package top

import (
	"encoding/json"
	"io"
	"time"
	"unicode/utf8"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// PrintJSON writes count snapshots, one on each line. Counters are totals, from
// which a reader can take rates over any interval.
func (w Watcher) PrintJSON(out io.Writer, count int) error {
	type namedFile struct {
		report.File
		Relation string `json:"relation,omitempty"`
	}
	return w.repeat(count, func(s Snapshot) error {
		files := []namedFile{}
		for _, f := range s.Files {
			named := namedFile{f, s.Relations[f.Path]}
			if !utf8.ValidString(f.Path) {
				named.Path = display.Name(f.Path)
			}
			if w.Rows == 0 || len(files) < w.Rows {
				files = append(files, named)
			}
		}
		return json.NewEncoder(out).Encode(struct {
			Time  time.Time    `json:"time"`
			Mount report.Mount `json:"mount"`
			Files []namedFile  `json:"files"`
		}{s.Time, s.Mount, files})
	})
}
