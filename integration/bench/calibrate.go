package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// A calibration is what fio has found the slow volume to do.
type calibration struct {
	ReadMillis  float64 `json:"read_ms"`
	WriteMillis float64 `json:"write_ms"`
	// Reads and writes together, under a load that reaches the limit.
	IOPS         float64 `json:"iops"`
	MiBPerSecond float64 `json:"mib_per_second"`
}

func (c calibration) String() string {
	return fmt.Sprintf("fio finds %s ms for a read of the cloud volume and %s ms for a write, and limits of %s requests and %s MiB a second",
		digits(c.ReadMillis), digits(c.WriteMillis), digits(c.IOPS), digits(c.MiBPerSecond))
}

// calibrate fails unless the volume keeps to the limits that it stands for.
func (v *volume) calibrate(t rig.T) calibration {
	type direction struct {
		IOPS    float64                `json:"iops"`
		Bytes   float64                `json:"bw_bytes"`
		Latency struct{ Mean float64 } `json:"lat_ns"`
	}
	type job struct{ Read, Write direction }
	path := filepath.Join(v.Dir, "calibration")
	rig.Run(t, "dd", "if=/dev/zero", "of="+path, "bs=8M", "count=8", "oflag=direct", "conv=fsync", "status=none")
	run := func(flags ...string) job {
		var report struct{ Jobs [1]job }
		out := rig.Run(t, "fio", append([]string{
			"--name=calibration", "--filename=" + path, "--output-format=json", "--direct=1", "--ioengine=libaio",
			"--rw=randrw", "--time_based", "--runtime=2",
		}, flags...)...)
		rig.Check(t, json.Unmarshal([]byte(out), &report))
		return report.Jobs[0]
	}
	v.slow.SetSpeed(rig.CloudVolume)
	single, small, large := run("--bs=8k"), run("--bs=8k", "--iodepth=32"), run("--bs=256k", "--iodepth=8")
	v.slow.SetSpeed(rig.Speed{})
	rig.Check(t, os.Remove(path))

	c := calibration{
		ReadMillis: single.Read.Latency.Mean / 1e6, WriteMillis: single.Write.Latency.Mean / 1e6,
		IOPS: small.Read.IOPS + small.Write.IOPS, MiBPerSecond: (large.Read.Bytes + large.Write.Bytes) / mib,
	}
	near := func(got float64, want int64) bool { return got > 0.9*float64(want) && got < 1.05*float64(want) }
	if !near(c.IOPS, rig.CloudVolume.RequestsPerSecond) || !near(c.MiBPerSecond*mib, rig.CloudVolume.BytesPerSecond) {
		t.Fatalf("the machine is too busy to play the volume: %s", c)
	}
	return c
}
