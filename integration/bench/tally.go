package main

import (
	"maps"
	"slices"
	"strings"
	"time"
)

// A tally counts what one turn did, or several turns together.
type tally struct {
	Ops     float64 `json:"ops"`
	Seconds float64 `json:"seconds"`
	// RestSeconds is the part of Seconds in which the side came to rest.
	RestSeconds  float64          `json:"rest_seconds"`
	P99Millis    float64          `json:"p99_ms"`
	ScannedBytes float64          `json:"scanned_bytes"`
	Reads        int64            `json:"device_reads"`
	ReadBytes    int64            `json:"device_read_bytes"`
	Writes       int64            `json:"device_writes"`
	WriteBytes   int64            `json:"device_write_bytes"`
	MachineCPU   time.Duration    `json:"machine_cpu_ns"`
	DaemonCPU    time.Duration    `json:"daemon_cpu_ns"`
	PeakBytes    int64            `json:"peak_bytes"`
	Hits         int64            `json:"hits"`
	Misses       int64            `json:"misses"`
	KernelReads  int64            `json:"estimated_kernel_reads"`
	ClientHits   int64            `json:"client_hits"`
	Requests     map[string]int64 `json:"fuse_requests,omitempty"`
}

func newTally(seen sample, rest time.Duration, before, after counters) tally {
	t := tally{
		Ops: seen.ops, Seconds: seen.seconds + rest.Seconds(), RestSeconds: rest.Seconds(),
		P99Millis: seen.p99.Seconds() * 1000, ScannedBytes: seen.scannedBytes,
		Reads:       after.device.Reads - before.device.Reads,
		ReadBytes:   after.device.ReadBytes - before.device.ReadBytes,
		Writes:      after.device.Writes - before.device.Writes,
		WriteBytes:  after.device.WriteBytes - before.device.WriteBytes,
		MachineCPU:  after.machineCPU - before.machineCPU,
		DaemonCPU:   after.daemonCPU - before.daemonCPU,
		PeakBytes:   after.peakBytes,
		Hits:        after.mount.Hits - before.mount.Hits,
		Misses:      after.mount.Misses - before.mount.Misses,
		KernelReads: after.mount.KernelReads - before.mount.KernelReads,
		ClientHits:  after.mount.ClientHits - before.mount.ClientHits,
		Requests:    map[string]int64{},
	}
	for kind, n := range after.mount.Requests {
		t.Requests[kind] = n - before.mount.Requests[kind]
	}
	return t
}

// total adds turns up, so that a stall in one of them counts in full.
func total(turns []tally) tally {
	sum := tally{Requests: map[string]int64{}}
	var tails []float64
	for _, t := range turns {
		sum.Ops += t.Ops
		sum.Seconds += t.Seconds
		sum.RestSeconds += t.RestSeconds
		sum.ScannedBytes += t.ScannedBytes
		sum.Reads += t.Reads
		sum.ReadBytes += t.ReadBytes
		sum.Writes += t.Writes
		sum.WriteBytes += t.WriteBytes
		sum.MachineCPU += t.MachineCPU
		sum.DaemonCPU += t.DaemonCPU
		sum.PeakBytes = max(sum.PeakBytes, t.PeakBytes)
		sum.Hits += t.Hits
		sum.Misses += t.Misses
		sum.KernelReads += t.KernelReads
		sum.ClientHits += t.ClientHits
		for kind, n := range t.Requests {
			sum.Requests[kind] += n
		}
		tails = append(tails, t.P99Millis)
	}
	sum.P99Millis = median(tails)
	return sum
}

type metric func(tally) float64

func throughput(t tally) float64     { return t.Ops / t.Seconds }
func scanMiB(t tally) float64        { return t.ScannedBytes / mib / t.Seconds }
func deviceReads(t tally) float64    { return t.each(t.Reads) }
func deviceRequests(t tally) float64 { return t.each(t.Reads + t.Writes) }
func p99(t tally) float64            { return t.P99Millis }
func readKiB(t tally) float64        { return t.each(t.ReadBytes) / 1024 }
func cpuMicros(t tally) float64      { return t.each(t.MachineCPU.Microseconds()) }
func daemonMicros(t tally) float64   { return t.each(t.DaemonCPU.Microseconds()) }

// each divides a count by the operations.
func (t tally) each(n int64) float64 { return float64(n) / t.Ops }

// requests lists the FUSE requests of one operation, and adds them up.
func (t tally) requests() (byKind string, all float64) {
	const rare = 0.01
	var kinds []string
	for _, kind := range slices.Sorted(maps.Keys(t.Requests)) {
		n := t.each(t.Requests[kind])
		all += n
		if n >= rare {
			kinds = append(kinds, kind+" "+digits(n))
		}
	}
	return strings.Join(kinds, ", "), all
}

func (t tally) String() string {
	parts := []string{
		digits(throughput(t)) + " op/s", "p99 " + digits(t.P99Millis) + " ms", digits(deviceReads(t)) + " reads/op",
		digits(float64(t.Reads)/t.Seconds) + " IOPS", digits(float64(t.ReadBytes)/mib/t.Seconds) + " MiB/s",
		"CPU " + digits(cpuMicros(t)) + " µs/op",
	}
	if t.DaemonCPU > 0 {
		parts[len(parts)-1] += " (daemon " + digits(daemonMicros(t)) + ", rest " + digits(cpuMicros(t)-daemonMicros(t)) + ")"
	}
	if t.ScannedBytes > 0 {
		parts = append(parts, "scan "+digits(scanMiB(t))+" MiB/s")
	}
	return strings.Join(append(parts, "coming to rest "+digits(100*t.RestSeconds/t.Seconds)+"%", "peak "+digits(float64(t.PeakBytes)/mib)+" MiB"), ", ")
}
