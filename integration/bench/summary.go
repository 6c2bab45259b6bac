package main

import (
	"fmt"
	"slices"
)

// A goal is a headline figure: the ratios of some rows, reduced to one number.
type goal struct {
	title     string
	covers    func(w *workload) bool
	throttled bool
	metric    metric
	reduce    func(ratios []float64) float64
	bound     float64 // 0 for a figure that only gives context
	atMost    bool
}

func named(name string) func(*workload) bool {
	return func(w *workload) bool { return w.name == name }
}

func among(groups ...group) func(*workload) bool {
	return func(w *workload) bool { return slices.Contains(groups, w.group) }
}

var goals = []goal{
	{"Databases larger than memory: throughput, geometric mean", among(largeDatabase), true, throughput, geometricMean, 1.25, false},
	{"Databases larger than memory: device reads, geometric mean", among(largeDatabase), true, deviceReads, geometricMean, 0.7, true},
	{"Databases larger than memory: lowest throughput", among(largeDatabase), true, throughput, slices.Min[[]float64], 0.95, false},
	{"Databases larger than memory: bytes read, geometric mean", among(largeDatabase), true, bytesRead, geometricMean, 0, false},
	{"All workloads larger than memory: lowest throughput", among(largeDatabase, largeFile), true, throughput, slices.Min[[]float64], 0.85, false},
	{"PostgreSQL reads beside a report", named("pg-mixed"), true, throughput, median, 1.3, false},
	{"The speed of that report", named("pg-mixed"), true, scanSpeed, median, 0, false},
	{"fio loop", named("fio-loop"), true, throughput, median, 1.3, false},
	{"Cached reads against bindfs, 1 job", named("path-cached-1"), false, throughput, median, 1.3, false},
	{"Cached reads against bindfs, 8 jobs", named("path-cached-8"), false, throughput, median, 1, false},
	{"Cold sequential reads against O_DIRECT", named("path-cold"), false, throughput, median, 0.8, false},
	{"Incompressible data, against --compress off", named("path-incompressible"), true, throughput, median, 0.97, false},
	{"Incompressible data, against --compress off", named("path-incompressible"), false, throughput, median, 0.97, false},
}

// value returns a side's figure, unless one of the workloads has no ratio.
func (g goal) value(rows []row, side string) (value float64, ok bool) {
	var ratios []float64
	for _, w := range workloads {
		if !g.covers(w) {
			continue
		}
		i := slices.IndexFunc(rows, func(r row) bool { return r.rowKey == rowKey{w.name, side, g.throttled} })
		if i < 0 || len(rows[i].peers) == 0 {
			return 0, false
		}
		ratios = append(ratios, rows[i].ratio(g.metric))
	}
	return g.reduce(ratios), true
}

func (g goal) judge(value float64) (bound, met string) {
	if g.bound == 0 {
		return none, none
	}
	bound, ok := fmt.Sprintf("≥ %.2f", g.bound), value >= g.bound
	if g.atMost {
		bound, ok = fmt.Sprintf("≤ %.2f", g.bound), value <= g.bound
	}
	if ok {
		return bound, "yes"
	}
	return bound, "no"
}

func summaryTable(rows []row) (t table) {
	t.head = []string{"Figure", "Volume", "Side", "Ratio", "Goal", "Met"}
	t.textColumns = 3
	for _, side := range comparedSides(rows) {
		for _, g := range goals {
			value, ok := g.value(rows, side)
			if !ok {
				continue
			}
			bound, met := g.judge(value)
			t.add(g.title, volumeName(g.throttled), side, fmt.Sprintf("%.2f", value), bound, met)
		}
	}
	return t
}

// comparedSides returns the sides that have a ratio in some row.
func comparedSides(rows []row) (sides []string) {
	for _, r := range rows {
		if len(r.peers) > 0 {
			sides = append(sides, r.Side)
		}
	}
	slices.Sort(sides)
	return slices.Compact(sides)
}
