package advise

import (
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/report"
)

// Under uniform reads, a full cache spares the share of the data that it holds.
func TestDiskOfEachSize(t *testing.T) {
	const pages, frames = 1800, 100
	requests := alone(30_000, uniform(pages))
	for name, w := range map[string]*Workload{
		"trace": workloadOf(requests), "mount": mounted(t, requests, report.Mount{PageSize: pageSize, Frames: frames}),
	} {
		r := run(t, w, Options{Frames: []int{frames}, Rate: 1000})
		if r.Disk == nil || len(r.Disk.Curve) != diskSizes {
			t.Fatalf("%s: got %+v", name, r.Disk)
		}
		for _, p := range r.Disk.Curve {
			within(t, 4, name, int(p.Bytes/pageSize), p.IOPSSaved/r.Disk.Beside.DeviceIOPS, min(1, float64(p.Bytes)/pageSize/pages))
		}
		if text, page, data := rendered(t, r); !strings.Contains(text, "SAVED") || !strings.Contains(page, "SAVED") || !strings.Contains(data, `"disk_cache"`) {
			t.Errorf("%s: a form of the report lacks the disk:\n%s", name, text)
		}
	}
}

func TestNoDiskIsAdvisedWhenMemoryHoldsTheData(t *testing.T) {
	if r := run(t, workloadOf(alone(5000, uniform(300))), Options{Frames: []int{400}}); r.Disk != nil {
		t.Errorf("got %+v", r.Disk)
	}
}
