package main

import (
	"math"
	"slices"
)

// comparedSides are the sides that are divided by the base side, in the order shown.
var comparedSides = []string{poolSide, otherSide, defaultSide, librarySide, diskSide}

// fiveDatabases make up the headline figures. pg-lookup is left out, as it is
// a part of pg-mixed.
var fiveDatabases = []string{"pg-mixed", "pg-write", "mariadb", "sqlite-lookup", "sqlite-report"}

// A figure is the ratios of some workloads, reduced to one number.
type figure struct {
	title     string
	workloads []string
	throttled bool
	metric    metric
	reduce    func(ratios []float64) float64
}

// value is NaN unless each of the figure's workloads has a ratio.
func (f figure) value(res *results, side string, peer peerChoice) float64 {
	var ratios []float64
	for _, name := range f.workloads {
		ratios = append(ratios, res.ratio(rowKey{name, side, f.throttled}, peer, f.metric))
	}
	if slices.ContainsFunc(ratios, math.IsNaN) {
		return math.NaN()
	}
	return f.reduce(ratios)
}

func overFiveDatabases() []figure {
	return []figure{
		{"Five databases: throughput, geometric mean", fiveDatabases, true, throughput, geometricMean},
		{"Five databases: lowest throughput", fiveDatabases, true, throughput, slices.Min[[]float64]},
		{"Five databases: requests to the volume, geometric mean", fiveDatabases, true, deviceRequests, geometricMean},
		{"Five databases: bytes read, geometric mean", fiveDatabases, true, readKiB, geometricMean},
	}
}

// ofEach gives the throughput of the chosen workloads, and the speed of the scans beside them.
func ofEach(throttled bool, chosen func(w *workload) bool) (figures []figure) {
	for _, w := range workloads {
		if chosen(w) {
			figures = append(figures,
				figure{w.title, []string{w.name}, throttled, throughput, median},
				figure{w.title + ": the scan's speed", []string{w.name}, throttled, scanMiB, median})
		}
	}
	return figures
}

func (res *results) summaries() string {
	onKernel := func(w *workload) bool { return w.peer == nil }
	database := func(w *workload) bool { return w.group == largeDatabase || w.group == twoDatabases }
	every := func(*workload) bool { return true }
	var tails []figure
	for _, w := range workloads {
		if database(w) {
			tails = append(tails, figure{w.title + ": p99", []string{w.name}, true, p99, median})
		}
	}
	return res.summaryTable(basePeer, comparedSides, overFiveDatabases(), ofEach(true, onKernel), ofEach(false, onKernel)).
		section("Against the kernel's cache") +
		res.summaryTable(betterPeer, []string{defaultSide, librarySide, diskSide}, overFiveDatabases(), ofEach(true, database), tails).
			section("Against the better of the kernel's cache and the database's own pool") +
		res.summaryTable(otherPeer, []string{defaultSide, librarySide}, ofEach(true, every), ofEach(false, every)).
			section("Against the other binary")
}

// summaryTable has a column for each side, and a line for each figure that some side has.
func (res *results) summaryTable(peer peerChoice, kinds []string, figures ...[]figure) (t table) {
	sides := res.sides(kinds...)
	t.head, t.textColumns = []string{"Figure", "Volume"}, 2
	for _, side := range sides {
		t.head = append(t.head, side.Label)
	}
	for _, f := range slices.Concat(figures...) {
		var cells []string
		for _, side := range sides {
			cells = append(cells, ratioText(f.value(res, side.Side, peer)))
		}
		if slices.ContainsFunc(cells, func(cell string) bool { return cell != none }) {
			t.add(append([]string{f.title, volumeName(f.throttled)}, cells...)...)
		}
	}
	return t
}
