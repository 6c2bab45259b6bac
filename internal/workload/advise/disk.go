package advise

import (
	"fmt"
	"math"

	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/internal/text/size"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// diskSizes, each half the next, are tried. Each costs a replay.
const diskSizes = 4

// DiskAdvice predicts a disk cache of several sizes, beside one size of memory.
type DiskAdvice struct {
	Beside Point       `json:"beside"` // a mount's present size, or else the smallest of the curve
	Curve  []DiskPoint `json:"curve"`  // by rising size
}

// DiskPoint predicts one size of disk cache.
type DiskPoint struct {
	Bytes      int64   `json:"bytes"`
	DeviceIOPS float64 `json:"device_iops"` // that are left for the volume
	IOPSSaved  float64 `json:"iops_saved"`
}

// adviseDisk returns nil if there is too little to go by, or no disk is worth trying.
func (a *analysis) adviseDisk(r *Report) (*DiskAdvice, error) {
	if r.Recommendation == nil {
		return nil, nil
	}
	advice := &DiskAdvice{Beside: r.rising()[0]}
	if r.Current != nil {
		advice.Beside = *r.Current
	}
	configs := []sim.Config{a.diskConfig(advice.Beside.Frames, 0)}
	const headroom = 1.05 // for the disk's own index, and the error of sampling
	largest := int64(1) << int(math.Ceil(math.Log2(max(1, headroom*a.footprint*float64(a.sample.PageSize)))))
	for bytes := max(1, largest>>(diskSizes-1)); bytes <= largest; bytes *= 2 {
		config := a.diskConfig(advice.Beside.Frames, bytes)
		if bytes > advice.Beside.PagesHeld*int64(a.sample.PageSize) && config.DiskSize > 0 && config.Check() == nil {
			configs, advice.Curve = append(configs, config), append(advice.Curve, DiskPoint{Bytes: bytes})
		}
	}
	if len(advice.Curve) == 0 || float64(advice.Beside.PagesHeld) >= a.footprint {
		return nil, nil
	}
	reads, err := a.replayDisks(configs)
	if err != nil {
		return nil, err
	}
	// The replays give each group's share of reads that is left, and the forecast their number.
	for i := range advice.Curve {
		p := &advice.Curve[i]
		for _, g := range a.groups {
			left := float64(max(1, reads[i+1][g])) / float64(max(1, reads[0][g]))
			p.DeviceIOPS += a.perSecond(g.load * left * a.forecastFor(g, advice.Beside.Frames).deviceReads)
		}
		p.IOPSSaved = advice.Beside.DeviceIOPS - p.DeviceIOPS
	}
	return advice, nil
}

func (a *analysis) diskConfig(frames int, diskBytes int64) sim.Config {
	config := sim.Config{
		Frames: a.replaySize(frames), PageSize: a.sample.PageSize, Prefetch: true,
		DiskSize: int64(float64(diskBytes) / a.replayScale()), Sampled: a.replayScale() > 1,
	}
	config.ScarceReads = a.ScarceReads
	return config
}

// replayDisks returns, for each configuration, the groups' reads of the volume.
func (a *analysis) replayDisks(configs []sim.Config) ([]map[*group]int64, error) {
	marked, _ := a.retimed()
	requests := func(yield func(trace.Request) bool) {
		marked(func(r trace.Request, _ bool) bool { return yield(r) })
	}
	a.Progress.report("trying disks", 0)
	reads := make([]map[*group]int64, len(configs))
	var replays errgroup.Group
	replays.SetLimit(maxReplays)
	for i, config := range configs {
		replays.Go(func() error {
			result, err := sim.Run(config, requests)
			reads[i] = map[*group]int64{}
			for file, counts := range result.Files {
				reads[i][a.groupOf[a.sampled[file]]] += counts.BackingReads
			}
			return err
		})
	}
	return reads, replays.Wait()
}

// Legend introduces Table.
func (d *DiskAdvice) Legend() string {
	return fmt.Sprintf("With --disk-cache on a fast local disk, beside a cache of %s, which alone leaves %s IOPS:",
		size.Format(d.Beside.Bytes), rounded(d.Beside.DeviceIOPS))
}

// Table is for the text and the page.
func (d *DiskAdvice) Table() table {
	t := table{{"DISK", "IOPS", "SAVED", ""}}
	for _, p := range d.Curve {
		t = append(t, []string{size.Format(p.Bytes), rounded(p.DeviceIOPS), percent(p.IOPSSaved / max(d.Beside.DeviceIOPS, math.SmallestNonzeroFloat64)), ""})
	}
	return t
}
