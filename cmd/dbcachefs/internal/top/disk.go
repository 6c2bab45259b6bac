package top

import (
	"fmt"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// hasDisk is also false for a daemon of a release that had no disk cache.
func hasDisk(m report.Mount) bool { return m.DiskCache.Size > 0 }

func (s *summary) disk(m report.Mount) {
	if d := m.DiskCache; hasDisk(m) {
		s.row("disk cache", size.Format(d.Size), d.State, display.Percent(d.Pages, d.Capacity)+" in use",
			count(d.Hits, "hits"), size.Format(d.WrittenBytes)+" written", count(d.Errors, "errors"))
	}
}

// diskLine is empty for a mount without a disk cache.
func (v *view) diskLine(per string) string {
	d := v.now.Mount.DiskCache
	if !hasDisk(v.now.Mount) {
		return ""
	}
	return fmt.Sprintf("%s disk cache, %s, %s in use: %s hits%s, %s", size.Format(d.Size), d.State,
		display.Percent(d.Pages, d.Capacity), v.rate(max(0, d.Hits-v.before.Mount.DiskCache.Hits)), per, count(d.Errors, "errors"))
}
