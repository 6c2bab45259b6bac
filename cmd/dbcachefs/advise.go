package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/progress"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
	"github.com/dbcachefs/dbcachefs/internal/workload/advise"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// Limits of advise. Each size costs a replay.
const (
	maxAdvisedSizes  = 256
	maxAdvisedFrames = 1 << 40
	maxAdvisedNodes  = 1024
	maxAdvisedRate   = 1e9
	maxAdvisedRatio  = 1000
)

func adviseCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "advise [flags] TRACE|MOUNTPOINT",
		Short: "Predict the gain over the kernel's cache, for each size of cache",
		Long: traceHelp +
			"A mount is judged by a sample of its recent requests, of which other users than its owner and root\n" +
			"see those for the files that they may read.",
		Example: examples(
			"dbcachefs advise /srv/db",
			"dbcachefs advise --page-size 8KiB --rate 5000 --html report.html requests.csv.gz",
			"dbcachefs advise --cache-size 1G,4G --load 'base/5/*=2' --nodes 3 requests.csv",
		),
	}
	c.RunE = setupAdvise(c.Flags())
	return c
}

func setupAdvise(flags *pflag.FlagSet) func(*cobra.Command, []string) error {
	var o advise.Options
	pageSize := sizeFlag(4 << 10)
	var cacheSizes []int64
	flags.Func("cache-size", "predict caches of `SIZE,SIZE,...`, not sizes that span the data", func(text string) error {
		return appendSizes(&cacheSizes, text)
	})
	flags.Func("frames", "the same in pages: `N,N,...`", func(text string) error {
		return appendFrames(&o.Frames, text)
	})
	flags.Var(&pageSize, "page-size", "size of a page; a mount has its own")
	flags.Func("load", "scale the requests to some files by `GLOB=FACTOR`; may be repeated", func(text string) error {
		load, err := advise.ParseLoad(text)
		o.Loads = append(o.Loads, load)
		return err
	})
	flags.IntVar(&o.Nodes, "nodes", 1, "forecast `N` hosts that share the data and invalidate each other's pages")
	flags.Float64Var(&o.Compression, "compression", 0, "`RATIO` by which pages compress (default: as measured, by the mount or on the files)")
	flags.Float64Var(&o.Rate, "rate", 0, "`N` read requests a second (default: by the clock of the recording or the mount)")
	dir := flags.String("dir", "", "`DIR` below which the trace's files lie, to learn how well they compress")
	flags.Func("read-ahead", "the kernel's read-ahead `SIZE` (default: that of the files' volume, or 128KiB)", func(text string) error {
		bytes, err := size.Parse(text)
		o.ReadAhead = &bytes
		return err
	})
	flags.BoolVar(&o.ScarceReads, "scarce-reads", false, "act as on a slow device, as a mount on one does by itself")
	page := flags.String("html", "", "also write the curves to `FILE`, as one self-contained page")
	asJSON := flags.Bool("json", false, "print JSON")
	return func(_ *cobra.Command, operands []string) error {
		if err := checkAdviseFlags(flags, o, int(pageSize), *page, operands[0]); err != nil {
			return err
		}
		if info, err := os.Stat(*dir); *dir != "" && (err != nil || !info.IsDir()) {
			return usagef("--dir %s is not a directory", *dir)
		}
		if *page != "" {
			if err := advise.Page.Check(*page); err != nil {
				return fmt.Errorf("--html: %w", err)
			}
		}
		// A mistyped size is refused before a long trace is read. A mount's own page size is known only later.
		if _, err := framesOfSizes(cacheSizes, int(pageSize)); err != nil {
			return err
		}
		var advice *advise.Report
		var gaps trace.Gaps
		err := compute(func(meter *progress.Meter) error {
			o.Progress = meter.Show
			workload, err := loadWorkload(operands[0], int(pageSize), flags.Changed("page-size"), o.Progress)
			if err == nil && len(cacheSizes) > 0 {
				o.Frames, err = framesOfSizes(cacheSizes, workload.PageSize())
			}
			if err == nil {
				gaps = workload.Gaps
				workload.Survey(*dir)
				advice, err = advise.Run(workload, o)
			}
			return err
		})
		noteGaps(gaps)
		if err != nil {
			return err
		}
		if err := printAdvice(advice, *asJSON); err != nil || *page == "" {
			return err
		}
		return writePage(advice, *page)
	}
}

func writePage(advice *advise.Report, path string) error {
	var html bytes.Buffer
	if err := advice.WriteHTML(&html); err != nil {
		return err
	}
	file, err := advise.Page.Open(path, os.O_TRUNC, 0o666)
	if err != nil {
		return err
	}
	_, err = html.WriteTo(file)
	return errors.Join(err, file.Close())
}

func appendFrames(frames *[]int, list string) error {
	for field := range strings.SplitSeq(list, ",") {
		field = strings.TrimSpace(field)
		n, err := strconv.Atoi(field)
		if err != nil || n < 1 || n > maxAdvisedFrames || field[0] == '0' { // a leading 0 may be the rest of 1,000
			return fmt.Errorf("%q is not a number of pages from 1 to %d; write a list like 1000,4000", field, maxAdvisedFrames)
		}
		if *frames = append(*frames, n); len(*frames) > maxAdvisedSizes {
			return fmt.Errorf("give at most %d sizes", maxAdvisedSizes)
		}
	}
	return nil
}

func appendSizes(sizes *[]int64, list string) error {
	for field := range strings.SplitSeq(list, ",") {
		bytes, err := memory.ParseCacheSize(field)
		if err != nil {
			return err
		}
		if *sizes = append(*sizes, bytes); len(*sizes) > maxAdvisedSizes {
			return fmt.Errorf("give at most %d sizes", maxAdvisedSizes)
		}
	}
	return nil
}

func framesOfSizes(sizes []int64, pageSize int) (frames []int, err error) {
	frames = make([]int, len(sizes))
	for i, bytes := range sizes {
		if frames[i], err = framesIn(bytes, pageSize, maxAdvisedFrames); err != nil {
			return nil, err
		}
	}
	return frames, nil
}

func checkAdviseFlags(flags *pflag.FlagSet, o advise.Options, pageSize int, page, source string) error {
	sourceInfo, _ := os.Stat(source)
	pageInfo, _ := os.Stat(page)
	switch {
	case flags.Changed("cache-size") && flags.Changed("frames"):
		return errBothSizes
	case o.Nodes < 1 || o.Nodes > maxAdvisedNodes:
		return usagef("--nodes must be from 1 to %d", maxAdvisedNodes)
	case flags.Changed("compression") && !(o.Compression >= 1 && o.Compression <= maxAdvisedRatio):
		return usagef("--compression must be from 1 to %d; 2 means that pages shrink to half", maxAdvisedRatio)
	case flags.Changed("rate") && !(o.Rate > 0 && o.Rate <= maxAdvisedRate):
		return usagef("--rate must be above 0 and at most %.0f", maxAdvisedRate)
	case os.SameFile(sourceInfo, pageInfo):
		return usagef("--html would overwrite %s; name another file", source)
	}
	if err := (sim.Config{Frames: 1, PageSize: pageSize}).Check(); err != nil {
		return usageError{err}
	}
	return nil
}

func loadWorkload(source string, pageSize int, pageSizeGiven bool, progress advise.Progress) (*advise.Workload, error) {
	if info, err := os.Stat(source); source == trace.Stdin || err == nil && !info.IsDir() || err != nil && !errors.Is(err, syscall.ENOTCONN) {
		return advise.FromTrace(source, pageSize, progress)
	}
	dir, err := locate(source)
	if err != nil {
		return nil, err
	}
	var stats report.Mount
	if err := decodeStats(dir.path, &stats); err != nil {
		return nil, err
	}
	if pageSizeGiven && pageSize != stats.PageSize {
		return nil, usagef("%s has pages of %s; to try another size, record a trace with mount --trace",
			source, size.Format(int64(stats.PageSize)))
	}
	encoded, err := control.Sample(dir.path)
	if err != nil {
		return nil, err
	}
	recent, err := sample.Decode(encoded)
	if err != nil {
		return nil, err
	}
	if recent.Hidden > 0 {
		note("this leaves out " + countFiles(recent.Hidden) + " (deleted, or not yours to read); root sees all")
	}
	return advise.FromMount(dir.mountpoint, recent, stats), nil
}

func printAdvice(advice *advise.Report, asJSON bool) error {
	if !asJSON {
		_, err := fmt.Print(advice.Text())
		return err
	}
	return printJSON(advice)
}
