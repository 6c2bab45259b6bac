// Package top presents statistics to people: once, or as a live table of files.
package top

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// A summary is a table of names and values.
type summary struct{ strings.Builder }

func (s *summary) row(name string, values ...string) {
	fmt.Fprintf(s, "%-15s %s\n", name, strings.Join(values, ", "))
}

// count spells a number with its unit, which is a plural or an adjective.
func count[N int | int64](n N, unit string) string {
	switch {
	case n == 1 && unit == "misses":
		unit = "miss"
	case n == 1:
		unit = strings.TrimSuffix(unit, "s")
	}
	return display.Count(int64(n)) + " " + unit
}

// MountSummary describes a whole mount.
func MountSummary(m report.Mount) string {
	var s summary
	s.gain(m)
	s.row("cache", size.Format(m.CacheSize), count(m.Frames, "frames of "+size.Format(int64(m.PageSize))),
		display.Percent(int64(m.Frames-m.FreeFrames), int64(m.Frames))+" in use")
	if m.MinCacheSize < m.MaxCacheSize {
		s.row("gives way", "from "+size.Format(m.MaxCacheSize)+" down to "+size.Format(m.MinCacheSize))
	}
	s.row("settings", "policy "+m.Policy, "allocator "+m.Allocator, "write-"+m.WriteMode, "compress "+m.Tier.Mode)
	s.row("files", display.Count(int64(m.Files)))
	s.counters(m.Counters, m.PageSize)
	s.row("library", count(m.Clients, "clients"), count(m.ClientHits, "hits"))
	if m.ClientRefusal != "" {
		s.row("not attached", display.Line(m.ClientRefusal))
	}
	if m.Tier.Compressions > 0 {
		s.row("tier", count(m.Tier.Frames, "frames"), "aiming for "+display.Count(int64(m.Tier.TargetFrames)),
			fmt.Sprintf("ratio %.2f", m.Tier.Ratio))
	}
	s.latency("caller waits", m.Latency.Caller)
	s.latency("device takes", m.Latency.Volume)
	s.disk(m)
	daemon := []string{fmt.Sprint("pid ", m.PID)}
	if m.Restarts > 0 {
		daemon = append(daemon, count(m.Restarts, "restarts"),
			fmt.Sprintf("the latest at %s (%s)", m.LastRestartTime.Local().Format(time.DateTime), m.LastRestartCause))
	}
	s.row("daemon", daemon...)
	return s.String()
}

// DirectorySummary describes the files below a directory of a mount with the given page size.
func DirectorySummary(d report.Directory, pageSize int) string {
	var s summary
	s.row("files", count(d.Files, "known to the cache"), size.Format(d.Size),
		display.Percent(min(d.ResidentPages*int64(pageSize), d.Size), d.Size)+" cached")
	s.counters(d.Counters, pageSize)
	return s.String()
}

// FileSummary describes one file of a mount with the given page size.
func FileSummary(f report.File, pageSize int) string {
	var s summary
	cached := min(f.ResidentPages*int64(pageSize), f.Size)
	s.row("size", size.Format(f.Size), display.Percent(cached, f.Size)+" cached")
	s.counters(f.Counters, pageSize)
	s.row("pattern", f.Pattern)
	s.row("policy", f.Policy)
	s.row("allocated", count(f.AllocatedFrames, "frames"))
	s.row("feedback", fmt.Sprintf("gain g %.3g", f.FCM.G), fmt.Sprintf("critical size c %.0f", f.FCM.C),
		fmt.Sprintf("saturated size s %.0f", f.FCM.S))
	s.row("hints", hints(f))
	if t := f.Tree; t != nil {
		s.row("tree", count(t.Levels, "levels"), count(t.ResidentLevels, "fully resident"))
		s.row("misses expected", fmt.Sprintf("%.2f for a lookup", t.ExpectedLookup))
		s.row("misses possible", "lookup "+interval(t.Lookup), "insert "+interval(t.Insert), "delete "+interval(t.Delete))
	}
	return s.String()
}

// gain sets the volume's reads beside those that the kernel's cache would have needed.
func (s *summary) gain(m report.Mount) {
	if m.Uptime == 0 { // a daemon of an earlier release
		return
	}
	periods, headings := []report.Activity{m.Activity()}, []string{"in all " + display.Period(m.Uptime)}
	if m.Recent.Seconds < m.Uptime {
		periods, headings = append(periods, m.Recent), append(headings, "last "+display.Period(m.Recent.Seconds))
	}
	line := func(name string, cell func(period int, a report.Activity) string) {
		fmt.Fprintf(s, "%-38s", name)
		for i, a := range periods {
			fmt.Fprintf(s, " %20s", cell(i, a))
		}
		s.WriteByte('\n')
	}
	const kernel = "  the kernel's LRU cache would need"
	line("", func(i int, _ report.Activity) string { return headings[i] })
	line("read requests to the volume", func(_ int, a report.Activity) string { return display.Count(a.BackingReads) })
	line(kernel, func(_ int, a report.Activity) string { return "about " + display.Count(a.KernelReads) })
	line("  dbcachefs needed", func(_ int, a report.Activity) string { return against(a) })
	line("bytes read from the volume", func(_ int, a report.Activity) string { return size.Format(a.BackingReadBytes) })
	line(kernel, func(_ int, a report.Activity) string { return "about " + size.Format(a.KernelReadBytes) })
	line("write requests to the volume", func(_ int, a report.Activity) string { return display.Count(a.BackingWrites) })
	line("page reads that the cache saved", func(_ int, a report.Activity) string { return hitRatio(a) })
	s.WriteByte('\n')
}

// against compares the volume's reads with the kernel's, as far as the estimate allows.
func against(a report.Activity) string {
	ours, kernels := float64(a.BackingReads), float64(a.KernelReads)
	if kernels > 0 && math.Abs(ours/kernels-1) < report.GainMargin {
		return "about as many"
	}
	return display.Change(ours, kernels)
}

// hitRatio leaves out the pages that were read ahead, since the volume had to supply them.
func hitRatio(a report.Activity) string { return display.Percent(a.SavedReads(), a.PageReads()) }

func (s *summary) counters(c report.Counters, pageSize int) {
	a := c.Activity()
	s.row("hit ratio", hitRatio(a), count(a.SavedReads(), "hits"), count(c.Misses, "misses"), count(c.Hits-a.SavedReads(), "read ahead"))
	s.row("resident", size.Format(c.ResidentPages*int64(pageSize)), count(c.ResidentPages, "pages"),
		count(c.DirtyPages, "dirty"), count(c.PinnedPages, "pinned"))
	s.row("compressed", count(c.CompressedPages, "pages"), count(c.CompressedHits, "hits"))
	s.row("prefetched", count(c.PrefetchedPages, "pages"), count(c.PrefetchHits, "used"))
	s.row("evicted", count(c.Evictions, "pages"))
	s.row("device reads", size.Format(c.BackingReadBytes), count(c.BackingReads, "requests"), count(c.ReadErrors, "failed"))
	s.row("device writes", size.Format(c.BackingWriteBytes), count(c.BackingWrites, "requests"), count(c.WriteErrors, "failed"))
}

// latency gives the median and the 99th percentile of each operation that has occurred.
func (s *summary) latency(name string, times report.Operations) {
	var values []string
	add := func(operation string, h report.Histogram) {
		if h.Count > 0 {
			values = append(values, fmt.Sprintf("%s %s (p99 %s)", operation, duration(h.Median), duration(h.P99)))
		}
	}
	add("read", times.Read)
	add("write", times.Write)
	add("sync", times.Sync)
	if len(values) > 0 {
		s.row(name, values...)
	}
}

// duration keeps about as many digits as a histogram can tell.
func duration(seconds float64) string {
	switch {
	case seconds < 1e-3:
		return fmt.Sprintf("%.0f µs", seconds*1e6)
	case seconds < 1:
		return fmt.Sprintf("%.1f ms", seconds*1e3)
	}
	return fmt.Sprintf("%.1f s", seconds)
}

func interval(i report.Interval) string {
	return fmt.Sprintf("%v to %v", i.Best, i.Worst)
}

// hints lists those that differ from the defaults.
func hints(f report.File) string {
	var words []string
	switch f.Priority {
	case hint.Normal:
	case hint.High:
		words = append(words, "high")
	case hint.Low:
		words = append(words, "low")
	default:
		words = append(words, fmt.Sprint("priority=", f.Priority))
	}
	if f.Pin {
		words = append(words, "pin")
	}
	if f.Cache != "" && f.Cache != "on" {
		words = append(words, "cache="+f.Cache)
	}
	if f.Ranges > 0 {
		words = append(words, fmt.Sprint("ranges=", f.Ranges))
	}
	if len(words) == 0 {
		return "-"
	}
	return strings.Join(words, ",")
}
