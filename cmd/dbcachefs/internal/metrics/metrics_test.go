package metrics

import (
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

func TestRender(t *testing.T) {
	mount := report.Mount{Counters: report.Counters{Hits: 12345678901}, Requests: map[string]int64{"READ": 3}}
	mount.Tier.Ratio = 2.5
	text := string(render(mount, []report.File{
		{Path: "a\"\n\xff", Counters: report.Counters{Misses: 7}},
		{Path: "a\"\n\xff", Counters: report.Counters{Misses: 8}},
	}))
	for _, line := range []string{
		"# TYPE dbcachefs_hits_total counter", "dbcachefs_hits_total 12345678901",
		"# TYPE dbcachefs_dirty_pages gauge", "dbcachefs_compression_ratio 2.5",
		`dbcachefs_requests_total{operation="READ"} 3`,
		`dbcachefs_file_misses_total{path="a\"\\n\\xff"} 7`,
	} {
		if !strings.Contains(text, "\n"+line+"\n") {
			t.Errorf("no line %s in:\n%s", line, text)
		}
	}
	if n := strings.Count(text, "dbcachefs_file_misses_total{"); n != 1 {
		t.Errorf("two files with one path made %d series", n)
	}
}
