package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/advise"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// With -predictions, the mount records its requests, and what stats and advise say of the
// kernel's cache is set beside what the kernel's side has read.

// A prediction is in read requests for each operation, and in ratios of ours to the kernel's.
type prediction struct {
	workload string
	// kernel is measured on its own side. A scan runs at another speed there, so where there
	// is one, sameRequests is measured too, by replaying the mount's reads on that side.
	kernel, sameRequests float64
	ours, estimate       float64
	ofTrace, ofMount     *advise.Verdict
}

// outlastFilling goes on until the workload itself has made half of the reads, since
// advise judges by the second half of a recording.
func (c *comparison) outlastFilling() {
	mounted := c.session(librarySide)
	reads := func() int64 { return mounted.last.mount.Hits + mounted.last.mount.Misses }
	for filling, last := reads(), int64(0); !c.workload.loop && reads() < 2*filling && reads() > last; {
		last = reads()
		c.warm("warm-up", 2*time.Second)
	}
}

func (c *comparison) session(kind string) *session {
	return c.sessions[slices.IndexFunc(c.sessions, func(s *session) bool { return s.side.kind == kind })]
}

func (c *comparison) predict(throttled bool) {
	base, library := c.rows[rowKey{c.workload.name, baseSide, throttled}], c.rows[rowKey{c.workload.name, librarySide, throttled}]
	if base == nil || library == nil {
		return
	}
	ours, mounted := total(library.Turns), c.session(librarySide)
	p := prediction{
		workload: c.workload.name, kernel: deviceReads(total(base.Turns)), ours: deviceReads(ours), estimate: ours.each(ours.KernelReads),
	}
	mounted.do(func() {
		mounted.mount.Daemon.Signal(syscall.SIGCONT)
		mounted.unthrottle()
		p.ofMount = mounted.advise(mounted.mount.Point)
		p.ofTrace = mounted.advise(mounted.trace, mounted.adviseFlags()...)
	})
	if kernel := c.session(baseSide); ours.ScannedBytes > 0 {
		kernel.do(func() { p.sameRequests = ours.each(kernel.replay(mounted.trace, ours.Hits+ours.Misses)) })
	}
	if p.ofTrace != nil && p.ofMount != nil {
		log.Printf("%s: %s", c.workload.name, p.ofTrace.Text)
		c.predicted = append(c.predicted, p)
	}
}

func (s *session) unthrottle() {
	if s.volume.slow != nil {
		s.volume.slow.SetSpeed(rig.Speed{})
		s.resumeVolume()
	}
}

// adviseFlags say what an administrator knows: the memory, the page size, where the
// files are, whether the volume is slow, and whether compression is allowed.
func (s *session) adviseFlags() []string {
	var stats report.Mount
	rig.Check(s.t, json.Unmarshal(s.last.stats, &stats))
	flags := []string{
		fmt.Sprint("--cache-size=", stats.CacheSize), fmt.Sprint("--page-size=", stats.PageSize),
		"--dir=" + s.volume.Dir, fmt.Sprint("--scarce-reads=", s.throttled && !s.workload.unthrottledOnly),
	}
	if stats.Tier.Mode == "off" {
		flags = append(flags, "--compression=1")
	}
	return flags
}

func (s *session) advise(source string, flags ...string) *advise.Verdict {
	var r advise.Report
	out := rig.Runner{Limit: processLimit}.Run(s.t, s.mount.Binary, append([]string{"advise", "--json", source}, flags...)...)
	rig.Check(s.t, json.Unmarshal([]byte(out), &r))
	if s.verbose {
		log.Printf("%s: %s", s, r.Text())
	}
	return r.Verdict
}

// replay makes the last pageReads of a recording in the session's cgroup, after as many to
// settle, and returns the volume's reads for them. The side's own processes stay stopped.
func (s *session) replay(recording string, pageReads int64) (deviceReads int64) {
	t, err := sim.Load(recording, s.set.PageSize)
	rig.Check(s.t, err)
	reads := slices.DeleteFunc(slices.Collect(t.Requests()), func(r trace.Request) bool {
		return r.Write || !slices.Contains(s.set.Files, strings.TrimPrefix(t.Names[r.File], dataFolder+"/"))
	})
	before := func(end int) int {
		for pages := int64(0); end > 0 && pages < pageReads; end-- {
			pages += reads[end-1].Length / int64(s.set.PageSize)
		}
		return end
	}
	measured := before(len(reads))
	s.unthrottle()
	for _, part := range [][]trace.Request{reads[before(measured):measured], reads[measured:]} {
		var text strings.Builder
		text.WriteString("fio version 2 iolog\n")
		for _, name := range s.set.Files {
			fmt.Fprintf(&text, "%[1]s add\n%[1]s open\n", filepath.Join(s.dir, name))
		}
		for _, r := range part {
			fmt.Fprintln(&text, filepath.Join(s.volume.Dir, t.Names[r.File]), "read", r.Offset, r.Length)
		}
		iolog := filepath.Join(rig.Dir(s.t), "iolog")
		rig.Check(s.t, os.WriteFile(iolog, []byte(text.String()), 0o644))
		deviceReads = -s.volume.requests().Reads
		s.inside.Run(s.t, "fio", "--readonly", "--name=replay", "--read_iolog="+iolog, "--read_iolog_chunked=1", "--invalidate=0", "--fadvise_hint=0")
		deviceReads += s.volume.requests().Reads
	}
	return deviceReads
}

func predictionsTable(predictions []prediction) string {
	var out strings.Builder
	out.WriteString("| Workload | Kernel's reads/op | Estimate in stats | Ratio of reads | advise on the trace | advise on the mount |\n|---|--:|--:|--:|--:|--:|\n")
	row := func(name string, p prediction, kernel float64) {
		off := func(got, want float64) string {
			if kernel == 0 { // the data fits
				return digits(got)
			}
			return fmt.Sprintf("%s (%+.0f%%)", digits(got), 100*(got/want-1))
		}
		verdict := func(v *advise.Verdict) string {
			if !v.Gain {
				return off(v.RequestRatio, p.ours/kernel) + ", no gain"
			}
			return off(v.RequestRatio, p.ours/kernel)
		}
		fmt.Fprintf(&out, "| %s | %s | %s | %s | %s | %s |\n", name, digits(kernel), off(p.estimate, kernel), digits(p.ours/max(kernel, 1e-9)), verdict(p.ofTrace), verdict(p.ofMount))
	}
	for _, p := range predictions {
		if row("`"+p.workload+"`", p, p.kernel); p.sameRequests > 0 {
			row("`"+p.workload+"`, the same requests", p, p.sameRequests)
		}
	}
	return out.String()
}
