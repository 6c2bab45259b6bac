package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// clockTick is the unit of the times in /proc.
const clockTick = 10 * time.Millisecond

// counters are read before and after each phase.
type counters struct {
	at       time.Time
	device   rig.DeviceStats
	cpu      time.Duration
	scanned  int64
	requests map[string]int64
}

func (s *session) readCounters() counters {
	c := counters{at: time.Now(), device: s.volume.Stats()}
	// The whole machine counts, so that the kernel's own threads do too.
	var user, nice, system, idle, iowait, irq, softirq int64
	_, err := fmt.Sscanf(readText(s.t, "/proc/stat"), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &iowait, &irq, &softirq)
	rig.Check(s.t, err)
	c.cpu = time.Duration(user+nice+system+irq+softirq) * clockTick
	if s.load.scanner != 0 {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", s.load.scanner))
		if err != nil {
			s.t.Fatalf("the scan beside the clients has ended: %v", err)
		}
		_, err = fmt.Sscanf(string(text), "rchar: %d", &c.scanned)
		rig.Check(s.t, err)
	}
	if s.mount != nil {
		c.requests = s.mount.Stats().Requests
	}
	return c
}

// figures describe one phase.
type figures struct {
	Throughput float64            `json:"ops_per_second"`
	P99Millis  float64            `json:"p99_ms"`
	ScanMiB    float64            `json:"scan_mib_per_second"`
	Reads      float64            `json:"device_reads_per_op"`
	ReadKiB    float64            `json:"device_read_kib_per_op"`
	Writes     float64            `json:"device_writes_per_op"`
	WriteKiB   float64            `json:"device_write_kib_per_op"`
	CPUMicros  float64            `json:"cpu_us_per_op"`
	PeakMiB    float64            `json:"peak_mib"`
	Seconds    float64            `json:"seconds"`
	Requests   map[string]float64 `json:"fuse_requests_per_op,omitempty"`
}

func newFigures(seen sample, before, after counters) figures {
	each := func(n int64) float64 { return float64(n) / seen.ops }
	f := figures{
		Throughput: seen.ops / seen.seconds,
		P99Millis:  seen.p99.Seconds() * 1000,
		ScanMiB:    float64(after.scanned-before.scanned) / mib / after.at.Sub(before.at).Seconds(),
		Reads:      each(after.device.Reads - before.device.Reads),
		ReadKiB:    each(after.device.ReadBytes-before.device.ReadBytes) / 1024,
		Writes:     each(after.device.Writes - before.device.Writes),
		WriteKiB:   each(after.device.WriteBytes-before.device.WriteBytes) / 1024,
		CPUMicros:  each((after.cpu - before.cpu).Microseconds()),
		Seconds:    seen.seconds,
		Requests:   map[string]float64{},
	}
	for operation, n := range after.requests {
		f.Requests[operation] = each(n - before.requests[operation])
	}
	return f
}

func (f figures) String() string {
	parts := []string{
		digits(f.Throughput) + " op/s", "p99 " + digits(f.P99Millis) + " ms", digits(f.Reads) + " reads/op",
		digits(f.Reads*f.Throughput) + " IOPS", digits(f.ReadKiB*f.Throughput/1024) + " MiB/s",
		"CPU " + digits(f.CPUMicros) + " µs/op", "peak " + digits(f.PeakMiB) + " MiB",
	}
	if f.ScanMiB > 0 {
		parts = append(parts, "scan "+digits(f.ScanMiB)+" MiB/s")
	}
	return strings.Join(parts, ", ")
}

func readText(t rig.T, path string) string {
	text, err := os.ReadFile(path)
	rig.Check(t, err)
	return string(text)
}
