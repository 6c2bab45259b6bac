package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const (
	tableName   = "table"   // twice the memory
	archiveName = "archive" // as large as the memory
	fioReserve  = 24 * mib
)

var textData = &dataset{name: "text", pageSize: 4096, reserve: fioReserve, fill: func(t rig.T, dir string, memory int64) manifest {
	c := newContent(3)
	write := func(name string, size int64, row func(id int64)) int64 {
		rows, err := c.writeRows(filepath.Join(dir, name), row, untilBytes(size))
		rig.Check(t, err)
		rig.Check(t, os.Truncate(filepath.Join(dir, name), size))
		return rows
	}
	customers := write(archiveName, memory, c.customer)
	write(tableName, 2*memory, func(id int64) { c.order(id, customers) })
	return manifest{Files: []string{tableName, archiveName}}
}}

var noiseData = &dataset{name: "noise", pageSize: 4096, reserve: fioReserve, fill: func(t rig.T, dir string, memory int64) manifest {
	f, err := os.Create(filepath.Join(dir, tableName))
	rig.Check(t, err)
	for seed := range uint64(2 * memory / mib) {
		_, err := f.Write(rig.Random(seed, mib))
		rig.Check(t, err)
	}
	rig.Check(t, f.Close())
	return manifest{Files: []string{tableName}}
}}

// fioJob leaves the kernel's cache alone, which fio empties by default.
func (s *session) fioJob(file string, args ...string) []string {
	job := []string{
		"--readonly", "--output-format=json", "--name=job", "--filename=" + filepath.Join(s.dir, file),
		"--thread", "--group_reporting", "--ioengine=psync", "--invalidate=0",
	}
	if s.side.direct {
		job = append(job, "--direct=1")
	}
	return append(job, args...)
}

func (s *session) fio(args ...string) sample {
	var out struct {
		Jobs [1]struct {
			Read struct {
				Ops     float64 `json:"total_ios"`
				Millis  float64 `json:"runtime"`
				Latency struct {
					Percentile map[string]time.Duration
				} `json:"clat_ns"`
			}
		}
	}
	rig.Check(s.t, json.Unmarshal([]byte(s.inside.Run(s.t, "fio", s.fioJob(tableName, args...)...)), &out))
	read := out.Jobs[0].Read
	return sample{ops: read.Ops, seconds: read.Millis / 1000, p99: read.Latency.Percentile["99.000000"]}
}

func (s *session) fioRandom(args ...string) load {
	return load{run: func(d time.Duration, seed int) sample {
		return s.fio(slices.Concat(args, []string{
			"--rw=randread", "--bs=8k", "--norandommap", "--randrepeat=0", fmt.Sprint("--randseed=", seed),
			"--time_based", fmt.Sprintf("--runtime=%dms", max(100, d.Milliseconds())),
		})...)
	}}
}

func (s *session) fioPass() sample { return s.fio("--rw=read", "--bs=128k") }

func fioLoop(s *session) load {
	return load{run: func(d time.Duration, _ int) sample { return wholePasses(d, s.fioPass) }}
}

func fioColdPass(s *session) load {
	return load{run: func(time.Duration, int) sample { return s.fioPass() }}
}

func fioUniform(s *session) load { return s.fioRandom(fmt.Sprint("--numjobs=", clients)) }

// fioZipfBesideScan fixes the distribution's centre: each job and each seed
// would otherwise have hot blocks of its own.
func fioZipfBesideScan(s *session) load {
	l := s.fioRandom("--random_distribution=zipf:0.99:0.5", fmt.Sprint("--numjobs=", clients))
	l.scanner = s.inside.Start(s.t, "fio", s.fioJob(archiveName, "--rw=read", "--bs=128k", "--time_based", "--runtime=1h")...).PID
	return l
}

func fioCached(jobs int) func(s *session) load {
	const size = "--size=128m"
	return func(s *session) load {
		s.fio("--rw=read", "--bs=128k", size)
		return s.fioRandom(size, fmt.Sprint("--numjobs=", jobs))
	}
}
