package main

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	// parallelLoads keeps a slow volume busy. The daemon bounds their rate together.
	parallelLoads = 4
	// A load may displace pages of the same files that were cached and cold. Further
	// passes bring those back, but cannot win against pins or a higher priority.
	maxPasses = 3
)

func warmCommand() *cobra.Command {
	return onFileSets(&cobra.Command{
		Use:   "warm [flags] PATH...",
		Short: "Load files into the cache, and wait for them",
		Long: "A directory stands for all files below it. The database's own reads go first.\n" +
			"Files that are larger than the cache together are refused.\n\n" + relationDetails,
		Example: examples("dbcachefs warm /srv/db/orders.db", "dbcachefs warm /var/lib/postgresql/17/main -r orders -r orders_pkey"),
	}, warmUp)
}

// planWarming returns the files to load for each set, and the sum of their sizes.
func planWarming(sets []fileSet) (plan [][]place, total int64, err error) {
	needed, seen := map[string]int64{}, map[string]bool{}
	for _, set := range sets {
		r, err := set.residency()
		if err != nil {
			return nil, 0, err
		}
		if len(r.uncached) > 0 && len(r.uncached) == len(set.files) {
			return nil, 0, fmt.Errorf("%s is kept out of the cache by its hint cache=off or cache=kernel; set cache=on first", set.title)
		}
		for _, path := range r.uncached {
			seen[path] = true
		}
		var files []place
		for _, p := range set.files {
			if !seen[p.path] {
				page := int64(set.mounts[p.mountpoint].PageSize)
				needed[p.mountpoint] += (p.info.Size() + page - 1) / page * page
				seen[p.path], files, total = true, append(files, p), total+p.info.Size()
			}
		}
		plan = append(plan, files)
	}
	for mountpoint, bytes := range needed {
		if have := sets[0].mounts[mountpoint].CacheSize; bytes > have {
			return nil, 0, fmt.Errorf("the files take %s, more than the cache of %s on %s; name fewer, resize the cache, "+
				"or load a part with the hint advice='willneed OFFSET LENGTH'", size.Format(bytes), size.Format(have), mountpoint)
		}
	}
	return plan, total, nil
}

func warmUp(sets []fileSet) error {
	meter := startMeter("warming")
	defer meter.Stop()
	plan, total, err := planWarming(sets)
	if err != nil {
		return err
	}
	cached := make([]residency, len(sets))
	for pass, missing := 0, true; missing && pass < maxPasses; pass++ {
		var loaded atomic.Int64
		for i, files := range plan {
			err := load(files, func(bytes int64) {
				done := loaded.Add(bytes)
				meter.Show(fmt.Sprintf("warming %s, %s of %s", sets[i].title, size.Format(done), size.Format(total)), float64(done)/float64(total))
			})
			if err != nil {
				return err
			}
		}
		for i, set := range sets {
			if cached[i], err = set.residency(); err != nil {
				return err
			}
		}
		missing = slices.ContainsFunc(cached, func(r residency) bool { return r.resident < r.size })
	}
	meter.Stop()
	return reportWarmed(sets, cached)
}

func reportWarmed(sets []fileSet, cached []residency) error {
	for i, set := range sets {
		r := cached[i]
		line := fmt.Sprintf("%s: %s in %s", set.title, size.Format(r.size), countFiles(len(set.files)-len(r.uncached)))
		if r.size > 0 {
			line += ", " + display.Percent(r.resident, r.size) + " cached"
		}
		if len(r.uncached) > 0 {
			line += "; left out for the hint cache=off or cache=kernel: " + countFiles(len(r.uncached))
		}
		if _, err := fmt.Println(line); err != nil {
			return err
		}
		if r.resident < r.size {
			note("some of " + set.title + " has made room for other pages; priority=high or pin=1 keeps it")
		}
	}
	return nil
}

func load(files []place, advance func(bytes int64)) error {
	loads, ctx := errgroup.WithContext(context.Background())
	loads.SetLimit(parallelLoads)
	for _, p := range files {
		loads.Go(func() error {
			for off := int64(0); off < p.info.Size() && ctx.Err() == nil; off += control.LoadStep {
				if err := control.Load(p.path, off); err != nil {
					return unlessGone(err)
				}
				advance(min(control.LoadStep, p.info.Size()-off))
			}
			return nil
		})
	}
	return loads.Wait()
}
