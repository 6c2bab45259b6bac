package main

import (
	"math"
	"slices"
)

func workloadIndex(name string) int {
	return slices.IndexFunc(workloads, func(w *workload) bool { return w.name == name })
}

func (r row) workload() *workload { return workloads[workloadIndex(r.Workload)] }

func (res *results) find(key rowKey) (row, bool) {
	i := slices.IndexFunc(res.Rows, func(r row) bool { return r.rowKey == key })
	if i < 0 {
		return row{}, false
	}
	return res.Rows[i], true
}

// A peerChoice names the side that a row is divided by.
type peerChoice func(res *results, r row) (side string)

func basePeer(*results, row) string  { return baseSide }
func otherPeer(*results, row) string { return otherSide }

// betterPeer is the faster of the kernel's cache and the database's own pool.
// It names a side that was not measured rather than settle for the other.
func betterPeer(res *results, r row) string {
	base, hasBase := res.find(rowKey{r.Workload, baseSide, r.Throttled})
	pool, hasPool := res.find(rowKey{r.Workload, poolSide, r.Throttled})
	if !hasBase || !r.workload().data.hasPool() || hasPool && throughput(total(base.Turns)) >= throughput(total(pool.Turns)) {
		return baseSide
	}
	return poolSide
}

// peerOf returns the row that r is divided by, unless that is r or is missing.
func (res *results) peerOf(r row, choose peerChoice) (row, bool) {
	peer, ok := res.find(rowKey{r.Workload, choose(res, r), r.Throttled})
	return peer, ok && peer.Side != r.Side
}

// ratio divides a row's total by its peer's. It is NaN where there is none.
func (res *results) ratio(key rowKey, choose peerChoice, m metric) float64 {
	r, ok := res.find(key)
	if !ok {
		return math.NaN()
	}
	peer, ok := res.peerOf(r, choose)
	if !ok || m(total(peer.Turns)) == 0 {
		return math.NaN()
	}
	return m(total(r.Turns)) / m(total(peer.Turns))
}

// sides returns the first row of each of the given kinds that was measured.
func (res *results) sides(kinds ...string) (first []row) {
	for _, kind := range kinds {
		if i := slices.IndexFunc(res.Rows, func(r row) bool { return r.Side == kind }); i >= 0 {
			first = append(first, res.Rows[i])
		}
	}
	return first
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
