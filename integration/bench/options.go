package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// timing says how much each side does in each stage, in their order.
type timing struct {
	Fill        float64
	Warmup      time.Duration
	Unthrottled time.Duration
	Settle      time.Duration
	Throttled   time.Duration
}

type options struct {
	workloads              []*workload
	sides                  []string
	throttled, unthrottled bool
	rounds                 int
	timing
	memory, diskSize int64
	mountFlags       []string
	variants         []variant
	otherBinary      string
	data, out        string
	predictions      bool
	add, verbose     bool
}

var quickDefaults = map[string]string{
	"sides": "base,library", "rounds": "2", "warmup": "1s", "settle": "4s", "time": "2s",
}

func parseOptions(args []string, help io.Writer) (*options, error) {
	o := &options{}
	var known []string
	for _, w := range workloads {
		known = append(known, w.name)
	}
	set := flag.NewFlagSet("bench", flag.ContinueOnError)
	set.SetOutput(help)
	quick := set.Bool("quick", false, "two short rounds of the sides base and library; other flags still apply")
	names := set.String("workloads", "*", "names or globs among "+strings.Join(known, ","))
	sides := set.String("sides", "*", "among base (the kernel, or the row's own peer), pool (the database's own), "+
		"default (the mount alone), library, disk")
	volumes := set.String("volumes", "*", "among throttled, unthrottled")
	mountFlags := set.String("mount", "", "more flags of dbcachefs mount, separated by spaces, for the sides default, library and disk")
	set.StringVar(&o.otherBinary, "other", "", "add a side that mounts with this `binary` of dbcachefs, and has the library that lies beside it, if any")
	set.Func("also", "add a side like library, given the MiB of the database's pool (0 for the advised) and flags of mount, as in `'128 --compress on'`", o.addVariant)
	set.IntVar(&o.rounds, "rounds", 4, "measured turns of each side on each volume; 0 with -add only writes the reports again")
	set.Float64Var(&o.Fill, "fill", 1, "scales the number of operations with which each side fills its cache")
	set.DurationVar(&o.Warmup, "warmup", 2*time.Second, "warm-up at full speed, after the filling")
	set.DurationVar(&o.Unthrottled, "unthrottled-time", time.Second, "an unthrottled turn")
	set.DurationVar(&o.Settle, "settle", 45*time.Second, "the longest throttled warm-up; it ends once a side has stopped improving")
	set.DurationVar(&o.Throttled, "time", 3*time.Second, "a throttled turn")
	set.Int64Var(&o.memory, "memory", 512, "each side's memory in MiB; the data grows with it")
	set.Int64Var(&o.diskSize, "disk-size", 0, "the disk cache in MiB (default 4 times -memory, which holds all the data)")
	set.StringVar(&o.data, "data", "/var/tmp/dbcachefs-bench", "folder for the prepared data, which is kept, the volumes' images and the disk cache")
	set.StringVar(&o.out, "out", "bench-out", "folder for "+resultsFile+", "+tableFile+" and "+chartFile)
	set.BoolVar(&o.add, "add", false, "keep those results in -out that are not measured again")
	set.BoolVar(&o.predictions, "predictions", false, "check stats and advise against the kernel's measured reads, and keep no other result")
	set.BoolVar(&o.verbose, "v", false, "print each turn, and each mount's FUSE requests and statistics")
	if err := set.Parse(args); err != nil {
		return nil, err
	}
	if *quick {
		for name, value := range quickDefaults {
			if err := set.Set(name, value); err != nil {
				return nil, err
			}
		}
		_ = set.Parse(args) // the flags given win; they have parsed once already
	}
	switch {
	case set.NArg() > 0:
		return nil, fmt.Errorf("unexpected argument %q", set.Arg(0))
	case o.memory < 512 || o.memory > 1<<20:
		return nil, errors.New("-memory must be from 512 to 1048576 (MiB)")
	case o.diskSize < 0 || o.diskSize > 1<<24:
		return nil, errors.New("-disk-size must be from 1 to 16777216 (MiB)")
	case o.rounds < 0 || !(o.Fill >= 0) || min(o.Warmup, o.Settle) < 0:
		return nil, errors.New("-rounds, -fill, -warmup and -settle cannot be negative")
	case min(o.Throttled, o.Unthrottled) < time.Second:
		return nil, errors.New("a turn takes at least 1s")
	}
	o.memory *= mib
	o.diskSize = cmp.Or(o.diskSize*mib, 4*o.memory)
	if o.otherBinary != "" {
		path, err := exec.LookPath(o.otherBinary)
		if err == nil {
			o.otherBinary, err = filepath.Abs(path)
		}
		if err != nil {
			return nil, fmt.Errorf("-other: %w", err)
		}
	}
	o.mountFlags = strings.Fields(*mountFlags)

	chosenNames, namesErr := choose("workloads", *names, known)
	chosenSides, sidesErr := choose("sides", *sides, []string{baseSide, poolSide, defaultSide, librarySide, diskSide})
	chosenVolumes, volumesErr := choose("volumes", *volumes, []string{"throttled", "unthrottled"})
	for _, w := range workloads {
		if slices.Contains(chosenNames, w.name) {
			o.workloads = append(o.workloads, w)
		}
	}
	o.sides = chosenSides
	o.throttled, o.unthrottled = slices.Contains(chosenVolumes, "throttled"), slices.Contains(chosenVolumes, "unthrottled")
	if o.predictions {
		o.sides, o.otherBinary, o.unthrottled = []string{baseSide, librarySide}, "", true
		o.workloads = slices.DeleteFunc(o.workloads, func(w *workload) bool { return w.cold || w.twice || w.name == "path-commit" })
	}
	return o, errors.Join(namesErr, sidesErr, volumesErr)
}

// A variant is a side like the library's, with other settings.
type variant struct {
	pool  int64
	flags []string
}

func (o *options) addVariant(text string) error {
	first, flags, _ := strings.Cut(strings.TrimSpace(text), " ")
	pool, err := strconv.ParseUint(first, 10, 20)
	if err != nil {
		return errors.New("it must begin with the MiB of the database's pool")
	}
	o.variants = append(o.variants, variant{int64(pool) * mib, strings.Fields(flags)})
	return nil
}

// choose returns the known names that match a comma-separated list of globs.
func choose(flagName, list string, known []string) (chosen []string, err error) {
	for pattern := range strings.SplitSeq(strings.ToLower(list), ",") {
		before := len(chosen)
		for _, name := range known {
			if ok, _ := path.Match(strings.TrimSpace(pattern), name); ok { // a bad glob matches nothing
				chosen = append(chosen, name)
			}
		}
		if len(chosen) == before {
			return nil, fmt.Errorf("-%s: %q matches none of %s", flagName, pattern, strings.Join(known, ", "))
		}
	}
	return chosen, nil
}
