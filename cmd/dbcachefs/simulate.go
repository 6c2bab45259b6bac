package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/progress"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

func simulateCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "simulate [flags] TRACE",
		Short: "Replay a trace through the cache, and count its misses",
		Long: traceHelp +
			"The replay runs the mount's own engine without data or compression, and is deterministic.",
		Example: examples(
			"dbcachefs simulate --cache-size 256MiB requests.csv",
			"dbcachefs simulate --frames 4096 --page-size 8KiB --prefetch=false --compare requests.csv.gz",
		),
	}
	c.RunE = setupSimulate(c.Flags())
	return c
}

// simulation is one row of simulate's output.
type simulation struct {
	Policy    string `json:"policy"`
	Allocator string `json:"allocator,omitempty"`
	Frames    int    `json:"frames"`
	PageSize  int    `json:"page_size"`
	Prefetch  bool   `json:"prefetch"`
	sim.Counts
}

func setupSimulate(flags *pflag.FlagSet) func(*cobra.Command, []string) error {
	pageSize, policy, allocator := sizeFlag(4<<10), policyFlag(), allocatorFlag()
	var cacheSize sizeFlag
	flags.Var(cacheSizeFlag{&cacheSize}, "cache-size", "size of the cache; this or --frames is required")
	frames := flags.Int("frames", 0, "size of the cache in pages")
	flags.Var(&pageSize, "page-size", "size of a page")
	flags.Var(policy, "policy", policy.usage("which page leaves"))
	flags.Var(allocator, "allocator", allocator.usage("how files share the frames"))
	prefetch := flags.Bool("prefetch", true, "read ahead of sequential runs")
	scarce := flags.Bool("scarce-reads", false, "act as on a slow device: prefer fewer reads to fewer pages")
	var diskSize sizeFlag
	flags.Var(&diskSize, "disk-cache-size", "add a disk cache of this size")
	compare := flags.Bool("compare", false, "run every policy, and Belady's optimum")
	asJSON := flags.Bool("json", false, "print JSON: an object, or with --compare a list of them")
	return func(_ *cobra.Command, operands []string) error {
		if flags.Changed("cache-size") && flags.Changed("frames") {
			return errBothSizes
		}
		if !flags.Changed("cache-size") && (*frames < 1 || *frames > math.MaxInt32) {
			return usagef("give the cache's size with --cache-size SIZE, or in pages with --frames N; see dbcachefs simulate --help")
		}
		if *compare && flags.Changed("policy") {
			return usagef("--compare runs every policy: leave out --policy")
		}
		config := sim.Config{
			Frames: *frames, PageSize: int(pageSize),
			Policy: policy.value, Allocator: allocator.value, Prefetch: *prefetch,
		}
		config.ScarceReads = *scarce
		probe := config
		probe.Frames = 1 // a pool's tables grow with its frames
		if err := probe.Check(); err != nil {
			return usageError{err}
		}
		if flags.Changed("cache-size") {
			var err error
			if config.Frames, err = framesIn(int64(cacheSize), config.PageSize, math.MaxInt32); err != nil {
				return err
			}
		}
		if config.DiskSize = int64(diskSize); diskSize != 0 {
			if err := (cache.DiskConfig{Size: config.DiskSize}).Check(config.PageSize); err != nil {
				return usageError{err}
			}
		}
		policies := []string{policy.value}
		if *compare {
			policies = policy.choices
		}
		var rows []simulation
		var gaps trace.Gaps
		err := compute(func(meter *progress.Meter) error {
			loaded, err := sim.LoadWithProgress(operands[0], config.PageSize, func(done float64) { meter.Show("reading", done) })
			if err == nil {
				gaps = loaded.Gaps
				rows, err = newReplay(config, loaded, meter).run(policies, *compare)
			}
			return err
		})
		noteGaps(gaps)
		switch {
		case err != nil:
			return err
		case *asJSON && *compare:
			return json.NewEncoder(os.Stdout).Encode(rows)
		case *asJSON:
			return json.NewEncoder(os.Stdout).Encode(rows[0])
		}
		return printSimulations(rows, diskSize != 0)
	}
}

func printSimulations(rows []simulation, withDisk bool) error {
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', tabwriter.AlignRight)
	heading := "POLICY\tPAGE READS\tMISSES\tHIT RATIO\tPREFETCHED\tPAGES FROM STORE\tSTORE READS\t"
	if withDisk {
		heading += "DISK HITS\t"
	}
	fmt.Fprintln(out, heading)
	for _, row := range rows {
		hits := 100 * float64(row.PageReads-row.ReadMisses) / float64(max(1, row.PageReads))
		fmt.Fprintf(out, "%s\t%d\t%d\t%.1f%%\t%d\t%d\t%d\t",
			row.Policy, row.PageReads, row.ReadMisses, hits, row.PrefetchedPages, row.BackingPagesRead, row.BackingReads)
		if withDisk {
			fmt.Fprintf(out, "%d\t", row.DiskHits)
		}
		fmt.Fprintln(out)
	}
	return out.Flush()
}
