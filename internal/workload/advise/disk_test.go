package advise

import (
	"math"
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

func TestDiskOfAMountThatIsSampled(t *testing.T) {
	const pages, frames = 100_000, 4000
	r := run(t, mounted(t, alone(2_000_000, uniform(pages)), report.Mount{PageSize: pageSize, Frames: frames}), Options{Frames: []int{frames}})
	if r.Sampling == 1 || r.Disk == nil {
		t.Fatalf("1 page in %d was sampled, and gave %+v", r.Sampling, r.Disk)
	}
	// A sample has no neighbours to fill the disk with, so it fills a miss at a time.
	reads := float64(r.PageReads) / pages
	for _, p := range r.Disk.Curve {
		held := min(float64(p.Bytes)/pageSize/pages, 1-math.Exp(-reads))
		filling := -math.Log(1 - held) // the reads until it holds that share, for each page of the data
		hits := filling - held + (reads-filling)*held
		within(t, 4, "sampled", int(p.Bytes/pageSize), p.IOPSSaved/r.Disk.Beside.DeviceIOPS, hits/reads)
	}
}
