package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const (
	tableName   = "table"   // twice the memory
	archiveName = "archive" // as large as the memory
	fioReserve  = 24 * mib
	// reportLimit is far beyond the read that each job finishes before fio reports.
	reportLimit = 30 * time.Second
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
		"--readonly", "--output-format=json+", "--name=job", "--filename=" + filepath.Join(s.dir, file),
		"--thread", "--group_reporting", "--ioengine=psync", "--invalidate=0",
	}
	if s.side.direct {
		job = append(job, "--direct=1")
	}
	return append(job, args...)
}

// A fioReport counts from the start of its job.
type fioReport struct {
	AtMillis int64 `json:"timestamp_ms"`
	Jobs     [1]struct {
		Read struct {
			Ops     float64 `json:"total_ios"`
			Bytes   float64 `json:"io_bytes"`
			Millis  float64 `json:"runtime"`
			Latency struct {
				Bins histogram
			} `json:"clat_ns"`
		}
	}
}

// fio runs a job on the table to its end.
func (s *session) fio(args ...string) sample {
	var report fioReport
	rig.Check(s.t, json.Unmarshal([]byte(s.inside.Run(s.t, "fio", s.fioJob(tableName, args...)...)), &report))
	read := report.Jobs[0].Read
	return sample{ops: read.Ops, seconds: read.Millis / 1000, p99: read.Latency.Bins.p99()}
}

// startFio starts a job that runs on, and returns a function that asks it for a report.
func (s *session) startFio(file string, args ...string) func() fioReport {
	out, in := s.newPipe()
	runner := s.inside
	runner.Files = []*os.File{in}
	args = append(args, "--time_based", "--runtime="+wholeSeconds(processLimit))
	process := runner.Start(s.t, "fio", append([]string{"--output=/dev/fd/3"}, s.fioJob(file, args...)...)...)
	rig.Check(s.t, in.Close())
	reports := json.NewDecoder(out)
	ask := func() (report fioReport) {
		// Only the main thread may get the signal: the one that reports ends if it is interrupted.
		err := errors.Join(out.SetReadDeadline(time.Now().Add(reportLimit)), syscall.Tgkill(process.PID, process.PID, syscall.SIGUSR1))
		if err == nil {
			err = reports.Decode(&report)
		}
		if err != nil {
			process.Kill()
			s.t.Fatalf("fio's report: %v: %s", err, process.Stderr())
		}
		return report
	}
	rig.Eventually(s.t, "fio to start", func() bool {
		s.checkRunning(process)
		return catches(process.PID, syscall.SIGUSR1) && ask().Jobs[0].Read.Ops > 0
	})
	return ask
}

// catches reports whether a process has a handler for the signal, which would otherwise end it.
func catches(pid int, signal syscall.Signal) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid)) // a process that has ended catches nothing
	_, after, _ := strings.Cut(string(status), "SigCgt:")
	var caught uint64
	_, err := fmt.Sscanf(after, "%x", &caught)
	return err == nil && caught>>(signal-1)&1 == 1
}

// fioRandom makes fill reads, and then starts the jobs that are measured.
func (s *session) fioRandom(jobs, fill int, args ...string) load {
	random := func(more ...string) []string {
		return slices.Concat(args, more, []string{
			"--rw=randread", "--bs=8k", "--norandommap", "--randrepeat=0", fmt.Sprint("--randseed=", s.nextSeed()), fmt.Sprint("--numjobs=", jobs),
		})
	}
	if fill > 0 {
		s.fio(random(fmt.Sprintf("--io_size=%dk", 8*max(1, s.fillOps(fill)/jobs)))...)
	}
	ask := s.startFio(tableName, random()...)
	return func(d time.Duration) sample {
		before := ask()
		time.Sleep(d)
		after := ask()
		from, to := before.Jobs[0].Read, after.Jobs[0].Read
		for latency, n := range from.Latency.Bins {
			to.Latency.Bins[latency] -= n
		}
		return sample{ops: to.Ops - from.Ops, seconds: float64(after.AtMillis-before.AtMillis) / 1000, p99: to.Latency.Bins.p99()}
	}
}

func (s *session) fioPass() sample { return s.fio("--rw=read", "--bs=128k") }

func fioLoop(s *session) load { return s.loop(s.fioPass) }

func fioColdPass(s *session) load {
	return func(time.Duration) sample { return s.fioPass() }
}

func fioUniform(s *session) load { return s.fioRandom(clients, 100_000) }

// fioZipfBesideScan fixes the distribution's centre: each job and each seed
// would otherwise have hot blocks of its own.
func fioZipfBesideScan(s *session) load {
	reads := s.fioRandom(clients, 300_000, "--random_distribution=zipf:0.99:0.5")
	ask := s.startFio(archiveName, "--rw=read", "--bs=128k")
	return reads.besideScan(func() float64 { return ask().Jobs[0].Read.Bytes })
}

func fioCached(jobs int) func(s *session) load {
	const size = "--size=128m"
	return func(s *session) load {
		s.fio("--rw=read", "--bs=128k", size)
		return s.fioRandom(jobs, 0, size)
	}
}
