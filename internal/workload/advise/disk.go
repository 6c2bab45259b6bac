package advise

import (
	"math"

	"golang.org/x/sync/errgroup"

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

// adviseDisk returns nil if no disk is worth trying.
func (a *analysis) adviseDisk(r *Report) (*DiskAdvice, error) {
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
	config := a.simConfig(a.replaySize(frames))
	config.DiskSize, config.Sampled = int64(float64(diskBytes)/a.replayScale()), a.replayScale() > 1
	return config
}

// replayDisks returns, for each configuration, the groups' reads of the volume.
func (a *analysis) replayDisks(configs []sim.Config) ([]map[*group]int64, error) {
	requests := func(yield func(trace.Request) bool) {
		a.script.steps(func(r step) bool { return yield(r.Request) })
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
