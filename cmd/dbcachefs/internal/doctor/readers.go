package doctor

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// This file explains the reads that go through FUSE.

const (
	// Processes are busy from busyRate reads a second, if those are busyShare of the
	// mount's. From heavyRate they are whatever the others do.
	busyRate, busyShare, heavyRate = 50, 0.01, 1000
	// mostPIDs are spelled out in a sentence.
	mostPIDs = 8
)

// readsSince leaves the readers with their reads after an earlier look.
func readsSince(earlier, readers []control.Reader) []control.Reader {
	key := func(r control.Reader) control.Reader {
		return control.Reader{Thread: r.Thread, UID: r.UID, Hidden: r.Hidden}
	}
	before := map[control.Reader]control.Reader{}
	for _, r := range earlier {
		before[key(r)] = r
	}
	for i, r := range readers {
		if b := before[key(r)]; b.Reads <= r.Reads { // or else the daemon has counted anew
			readers[i].Reads, readers[i].KernelReads = r.Reads-b.Reads, r.KernelReads-b.KernelReads
		}
	}
	return slices.DeleteFunc(readers, func(r control.Reader) bool { return r.Reads == 0 })
}

// A cause is why some reads go through FUSE.
type cause struct {
	kind           Kind
	reason, remedy string
	// doubtful causes explain only reads that the library could have served. It leaves
	// some to the daemon in any case, such as the misses of a scan.
	doubtful bool
}

// A group is the processes of one program that have one cause.
type group struct {
	cause
	name string // empty if they are unknown
}

type tally struct {
	pids               []int
	reads, kernelReads int64
	uid                uint32
}

func (e *examination) slowReaders() (findings []Finding) {
	groups := e.groupReaders()
	// The hits that FUSE served although the pages lay ready.
	unexplained := e.watched.Hits - e.watched.ClientHits - e.watched.CompressedHits - e.watched.PrefetchHits
	for g, t := range groups {
		if !g.doubtful {
			unexplained -= t.reads * e.watched.Hits / max(e.watched.CallerReads, 1)
		}
	}
	for _, g := range slices.SortedFunc(maps.Keys(groups), func(a, b group) int { return cmp.Compare(groups[b].reads, groups[a].reads) }) {
		t := groups[g]
		rate := float64(t.reads) / e.watched.Seconds
		busy := rate >= heavyRate || rate >= busyRate && float64(t.reads) >= busyShare*float64(e.watched.CallerReads)
		libraryIdle := e.stats.Clients == 0 || g.kind == Asynchronous && 4*e.watched.ClientHits < t.reads
		if !busy || g.doubtful && !libraryIdle && 4*unexplained < t.reads {
			continue
		}
		slices.Sort(t.pids)
		findings = append(findings, Finding{g.kind, t.pids, fmt.Sprintf("%s reads a second go through FUSE, which is slow, from %s: %s.",
			display.Count(int64(rate)), who(g.name, t.pids), g.reason), g.remedy})
	}
	return findings
}

func (e *examination) groupReaders() map[group]tally {
	ours, _ := os.Readlink("/proc/self/ns/pid") // without /proc, no process is found anyway
	groups, processes := map[group]tally{}, map[int]tally{}
	add := func(g group, more tally) {
		t := groups[g]
		groups[g] = tally{pids: append(t.pids, more.pids...), reads: t.reads + more.reads}
	}
	for _, r := range e.health.Readers {
		reads := tally{reads: r.Reads}
		switch pid := processOf(r.Thread); {
		case r.Hidden:
			add(group{cause: cause{UnseenReaders, "they belong to other users", "Run doctor as root to learn which they are, and why.", true}}, reads)
		case r.Thread == 0 || ours != e.health.PIDNamespace:
			add(group{cause: cause{UnseenReaders, "they, the daemon and this command are not in one PID namespace",
				"Run the daemon and doctor on the host, from where all processes can be seen.", true}}, reads)
		case pid == 0:
			add(group{cause: e.causeOfEnded(r.UID)}, reads)
		case pid != e.stats.PID:
			t := processes[pid]
			processes[pid] = tally{[]int{pid}, t.reads + r.Reads, t.kernelReads + r.KernelReads, r.UID}
		}
	}
	visitors := map[int][]control.Visitor{}
	for _, v := range e.health.Visitors {
		pid := processOf(v.Thread)
		visitors[pid] = append(visitors[pid], v)
	}
	for pid, t := range processes {
		if p, err := inspect(pid); err == nil {
			add(group{e.causeOf(p, t, visitors[pid]), p.name}, t)
		} else if os.IsPermission(err) {
			add(group{cause{UnseenReaders, "you may not look into it", "Run doctor as root to learn why.", true}, p.name}, t)
		} else {
			add(group{cause: e.causeOfEnded(t.uid)}, tally{reads: t.reads})
		}
	}
	return groups
}

const preloadRemedy = "Start it through dbcachefs exec, or set LD_PRELOAD in its service."

func (e *examination) causeOf(p process, t tally, visits []control.Visitor) cause {
	attached, refusal := false, ""
	for _, v := range visits {
		attached, refusal = attached || v.Refusal == "", cmp.Or(v.Refusal, refusal)
	}
	switch {
	case attached:
		attached, refusal = p.mapsCache, "" // it may have let go since
	case len(visits) == 0 && p.hasLibrary: // a child has its parent's answer
		if attached = p.mapsCache; !p.filtered {
			refusal = e.latestRefusal(t.uid)
		}
	}
	switch {
	case 2*t.kernelReads > t.reads:
		return cause{KernelReads, "it maps the files or uses sendfile, so the kernel reads for it",
			"Have it use plain reads, as SQLite does with mmap_size=0. If it cannot, give the files the hint cache=kernel.", false}
	case p.asynchronous && attached:
		return cause{Asynchronous, "it uses asynchronous I/O, which the library does not see", asynchronousRemedy, true}
	case attached && p.fewFiles && 4*e.watched.Misses >= t.reads:
		return cause{SteppedAside, "its limit of open files leaves the library no descriptors, so the daemon serves its misses and commits",
			"Raise the limit to 4096, with ulimit -n or LimitNOFILE=.", false}
	case attached:
		return cause{OtherCalls, "it has the library, but reads in a way that the library does not serve, such as fread or reads of over 1 MiB",
			"Have it use read or pread, of at most 1 MiB.", true}
	case refusal != "":
		return refusedFor(refusal)
	case p.static:
		return cause{Static, "it is a static program or a Go program, which the library cannot serve",
			"Use a build that is linked dynamically with the C library, and start it through dbcachefs exec.", false}
	case p.hasLibrary:
		return whyAside(p)
	case p.wantsLibrary:
		return cause{NotPreloaded, "the library is in its LD_PRELOAD, but was not preloaded",
			"Make sure that it can read the library at that path, in its container too, and that it is neither setuid nor has file capabilities.", false}
	case p.asynchronous:
		return cause{NotPreloaded, "the library is not preloaded, and it uses asynchronous I/O", preloadRemedy + " " + asynchronousRemedy, false}
	}
	return cause{NotPreloaded, "the library is not preloaded", preloadRemedy, false}
}

// whyAside explains a library that has not asked to attach.
func whyAside(p process) cause {
	const filterRemedy = "If it starts under the filter, and that allows systemd's @system-service, set DBCACHEFS_TRUST_SECCOMP=1."
	switch {
	case p.asynchronous && p.filtered:
		return cause{Asynchronous, "it uses asynchronous I/O, which the library does not see, and has a seccomp filter", asynchronousRemedy + " " + filterRemedy, false}
	case p.asynchronous:
		return cause{Asynchronous, "it uses asynchronous I/O, which the library does not see", asynchronousRemedy, false}
	case p.smallAddressSpace:
		return cause{SteppedAside, "the library steps aside, because its address space is limited", "Remove ulimit -v or LimitAS=.", false}
	case p.filtered:
		return cause{SteppedAside, "the library steps aside, because a seccomp filter might kill it for the library's calls", filterRemedy, false}
	}
	return cause{OtherCalls, "it has the library, but has made no call that the library serves",
		"Have it use read or pread, and not fread. Put the library last in LD_PRELOAD, and run it with /proc and without a sanitizer.", false}
}

const asynchronousRemedy = "Turn that I/O off: innodb_use_native_aio=0 for MariaDB, io_method=worker or sync for PostgreSQL."

// refusedFor takes the daemon's sentence, which has the remedy after a semicolon.
func refusedFor(refusal string) cause {
	reason, remedy, found := strings.Cut(display.Line(refusal), "; ")
	if !found || remedy == "" {
		remedy = "mend that, and restart it"
	}
	return cause{Refused, reason, strings.ToUpper(remedy[:1]) + remedy[1:] + ".", false}
}

func (e *examination) latestRefusal(uid uint32) (refusal string) {
	for _, v := range e.health.Visitors {
		if v.UID == uid {
			refusal = cmp.Or(v.Refusal, refusal)
		}
	}
	return refusal
}

func (e *examination) causeOfEnded(uid uint32) cause {
	c := cause{ShortLived, "they ended before they could be examined", "See to it that they start through dbcachefs exec, or with LD_PRELOAD.", true}
	if refusal := e.latestRefusal(uid); refusal != "" {
		c.remedy += " The last of their user that had the library was refused: " + display.Line(refusal) + "."
	}
	return c
}

func who(name string, pids []int) string {
	if len(pids) == 0 {
		return "some processes"
	}
	var numbers []string
	for _, pid := range pids[:min(len(pids), mostPIDs)] {
		numbers = append(numbers, strconv.Itoa(pid))
	}
	list := strings.Join(numbers, ", ")
	if len(pids) > mostPIDs {
		list += fmt.Sprintf(" and %d more", len(pids)-mostPIDs)
	}
	return fmt.Sprintf("%s (pid %s)", display.Name(name), list)
}
