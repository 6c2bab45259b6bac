package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"time"
)

// The volume is that of a default cloud disk when throttled.
const (
	throttleIOPS  = 3000
	throttleBytes = 125 * mib
)

// timing gives the length of each phase of a session, in their order.
type timing struct {
	Warmup      time.Duration `json:"warmup_ns"`
	Unthrottled time.Duration `json:"unthrottled_ns"`
	Settle      time.Duration `json:"settle_ns"`
	Throttled   time.Duration `json:"throttled_ns"`
}

type options struct {
	workloads              []*workload
	sides                  []string
	throttled, unthrottled bool
	rounds, rulesRounds    int
	timing
	memory                int64
	mountFlags            []string
	data, out             string
	add, replace, verbose bool
}

var quickDefaults = map[string]string{
	"rounds": "1", "rules-rounds": "0", "warmup": "6s", "unthrottled-time": "2s", "settle": "0s", "time": "5s",
}

func parseOptions(args []string, help io.Writer) (*options, error) {
	o := &options{}
	var known []string
	for _, w := range workloads {
		known = append(known, w.name)
	}
	set := flag.NewFlagSet("bench", flag.ContinueOnError)
	set.SetOutput(help)
	quick := set.Bool("quick", false, "one short round without the example rules; other flags still apply")
	names := set.String("workloads", "*", "names or globs among "+strings.Join(known, ","))
	sides := set.String("sides", "*", "among base (the kernel, or the row's own peer), default, rules")
	volumes := set.String("volumes", "*", "among throttled, unthrottled")
	mountFlags := set.String("mount", "", "more flags of dbcachefs mount, separated by spaces; they give rows of their own")
	set.IntVar(&o.rounds, "rounds", 3, "rounds; 0 with -add only writes the reports again")
	set.IntVar(&o.rulesRounds, "rules-rounds", 1, "how many of the rounds include the example rules")
	set.DurationVar(&o.Warmup, "warmup", 12*time.Second, "unthrottled warm-up; up to three times as long while the cache fills")
	set.DurationVar(&o.Unthrottled, "unthrottled-time", 5*time.Second, "unthrottled measurement")
	set.DurationVar(&o.Settle, "settle", 4*time.Second, "throttled warm-up")
	set.DurationVar(&o.Throttled, "time", 10*time.Second, "throttled measurement")
	set.Int64Var(&o.memory, "memory", 512, "the cgroup's size in MiB; the data grows with it")
	set.StringVar(&o.data, "data", "/var/tmp/dbcachefs-bench", "folder for the prepared data, which is kept, and the volume's image")
	set.StringVar(&o.out, "out", "bench-out", "folder for "+resultsFile+", "+tableFile+" and "+chartFile)
	set.BoolVar(&o.add, "add", false, "add to the results in -out")
	set.BoolVar(&o.replace, "replace", false, "like -add, but drop the earlier runs of each row that is measured again")
	set.BoolVar(&o.verbose, "v", false, "print each warm-up phase, and the mount's last statistics")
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
	case min(o.rounds, o.rulesRounds) < 0 || min(o.Warmup, o.Settle) < 0:
		return nil, errors.New("rounds and warm-up times cannot be negative")
	case min(o.Throttled, o.Unthrottled) < time.Second:
		return nil, errors.New("a measurement takes at least 1s")
	}
	o.memory *= mib
	o.mountFlags = strings.Fields(*mountFlags)

	chosenNames, namesErr := choose("workloads", *names, known)
	chosenSides, sidesErr := choose("sides", *sides, []string{baseSide, defaultSide, rulesSide})
	chosenVolumes, volumesErr := choose("volumes", *volumes, []string{"throttled", "unthrottled"})
	for _, w := range workloads {
		if slices.Contains(chosenNames, w.name) {
			o.workloads = append(o.workloads, w)
		}
	}
	o.sides = chosenSides
	o.throttled, o.unthrottled = slices.Contains(chosenVolumes, "throttled"), slices.Contains(chosenVolumes, "unthrottled")
	return o, errors.Join(namesErr, sidesErr, volumesErr)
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
