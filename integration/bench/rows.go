package main

import (
	"maps"
	"math"
	"slices"
)

// A row gathers the rounds of one workload on one side and volume.
type row struct {
	rowKey
	workload *workload
	runs     []run
	peers    []run // the base side's runs; none if this is that side
}

// rows returns the rows in the workloads' order, with each base side first.
func (res *results) rows() (rows []row) {
	for _, throttled := range []bool{true, false} {
		for _, w := range workloads {
			var base []run
			others := map[string][]run{}
			for _, r := range res.Runs {
				switch {
				case r.Workload != w.name || r.Throttled != throttled:
				case r.Base:
					base = append(base, r)
				default:
					others[r.Side] = append(others[r.Side], r)
				}
			}
			if len(base) > 0 {
				rows = append(rows, row{rowKey: base[0].rowKey, workload: w, runs: base})
			}
			for _, side := range slices.Sorted(maps.Keys(others)) {
				rows = append(rows, row{rowKey: others[side][0].rowKey, workload: w, runs: others[side], peers: base})
			}
		}
	}
	return rows
}

type metric func(figures) float64

func throughput(f figures) float64  { return f.Throughput }
func deviceReads(f figures) float64 { return f.Reads }
func bytesRead(f figures) float64   { return f.ReadKiB }
func scanSpeed(f figures) float64   { return f.ScanMiB }

func (m metric) median(runs []run) float64 {
	var values []float64
	for _, r := range runs {
		values = append(values, m(r.figures))
	}
	return median(values)
}

// ratios divides each run by the base side's run of the same round. A run that
// has none is divided by that side's median, and paired is then false.
func (r row) ratios(m metric) (ratios []float64, paired bool) {
	paired = true
	for _, own := range r.runs {
		peers := r.peers
		if i := slices.IndexFunc(peers, func(p run) bool { return p.Batch == own.Batch && p.Round == own.Round }); i >= 0 {
			peers = peers[i : i+1]
		} else {
			paired = false
		}
		if base := m.median(peers); base > 0 {
			ratios = append(ratios, m(own.figures)/base)
		}
	}
	return ratios, paired
}

// ratio is the median of the ratios, or NaN if there are none.
func (r row) ratio(m metric) float64 {
	ratios, _ := r.ratios(m)
	return median(ratios)
}

func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

func geometricMean(values []float64) float64 {
	var sum float64
	for _, v := range values {
		sum += math.Log(v)
	}
	return math.Exp(sum / float64(len(values)))
}
