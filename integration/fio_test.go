package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestFioVerifies(t *testing.T) {
	t.Parallel()
	sizes := map[string]string{"aligned": "--bs=8k", "odd": "--bs=9973"}
	for _, engine := range []string{"psync", "libaio", "mmap"} {
		for name, size := range sizes {
			t.Run(engine+","+name, func(t *testing.T) {
				t.Parallel()
				m := rig.New(t, "--cache-size", "1MiB")
				var jobs [][]string
				for _, pattern := range []string{"write", "randwrite", "randrw"} {
					job := []string{
						"--rw=" + pattern, size, "--filename_format=" + pattern + ".$jobnum", "--numjobs=4", "--thread",
						fmt.Sprint("--size=", rig.Scale(2, 8), "m"), "--verify=crc32c", "--verify_fatal=1",
					}
					how := []string{"--ioengine=" + engine}
					if engine == "libaio" {
						how = append(how, "--iodepth=8", "--direct=1")
					}
					if pattern == "randrw" { // its reads must find checksums too
						rig.Fio(t, m.Point, slices.Concat(job, how, []string{"--rw=write", "--do_verify=0"})...)
					}
					rig.Fio(t, m.Point, slices.Concat(job, how)...)
					jobs = append(jobs, job)
				}
				m.Unmount()
				for _, job := range jobs { // a reading job checks every block
					rig.Fio(t, m.Backing, append(job, "--rw=read")...)
				}
			})
		}
	}
}
