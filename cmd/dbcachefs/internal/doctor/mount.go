package doctor

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/mount/pagesize"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// This file judges the mount's settings against its load.

const (
	smallestPage = 4 << 10
	// fewestReads of the volume tell something of a load.
	fewestReads = 500
	// leastTwice bytes in both caches are worth a finding.
	leastTwice = 1 << 20
	// usefulRatio of compression holds enough more pages to show.
	usefulRatio = 1.3
)

// asFlag writes a size as a flag takes it.
func asFlag(bytes int64) string { return strings.ReplaceAll(size.Format(bytes), " ", "") }

func (e *examination) pageSize() []Finding {
	page, recent := int64(e.stats.PageSize), e.stats.Recent
	finding := func(fitting int64, problem string) []Finding {
		return []Finding{{Kind: PageSize, Remedy: "Mount with --page-size " + asFlag(fitting) + ".",
			Problem: fmt.Sprintf("The page size of %s does not fit %s.", size.Format(page), problem)}}
	}
	switch own := int64(pagesize.Find(e.Dir)); {
	case own > page:
		return finding(own, "the database's "+size.Format(own)+": each of its pages takes several frames, and can be half evicted")
	case own != 0 && own < page:
		return finding(own, "the database's "+size.Format(own)+": each miss reads and keeps more than was asked for")
	case own != 0 || page == smallestPage || recent.BackingReads < fewestReads || recent.CallerReads == 0:
		return nil
	}
	// The database is unknown, but its reads tell, if they seldom use the rest of a page.
	if mean := recent.CallerReadBytes / recent.CallerReads; 2*mean <= page && recent.BackingReadBytes > recent.CallerReadBytes {
		return finding(max(smallestPage, int64(1)<<bits.Len64(uint64(max(mean, 1)-1))),
			fmt.Sprintf("reads of %s: the volume supplied %s for %s that were asked for",
				size.Format(mean), size.Format(recent.BackingReadBytes), size.Format(recent.CallerReadBytes)))
	}
	return nil
}

func (e *examination) cachedTwice() (findings []Finding) {
	if e.health.VolumeInMemory {
		findings = append(findings, Finding{Kind: CachedTwice,
			Problem: "Every page is cached twice, because the files lie on a tmpfs or ramfs, which is memory already.",
			Remedy:  "Use that directory without dbcachefs."})
	}
	var twice []*mappedFile
	var total int64
	var pids []int
	for _, f := range mappedFiles(e.Device) {
		if f.resident < leastTwice {
			continue
		}
		// A file that is gone holds no pages for long.
		stats, _ := control.Stats[report.File](fmt.Sprintf("/proc/%d/root%s", f.pids[0], f.path))
		if f.resident = min(f.resident, stats.ResidentPages*int64(e.stats.PageSize)); f.resident >= leastTwice {
			twice, total, pids = append(twice, f), total+f.resident, append(pids, f.pids...)
		}
	}
	if len(twice) == 0 {
		return findings
	}
	largest := slices.MaxFunc(twice, func(a, b *mappedFile) int { return cmp.Compare(a.resident, b.resident) })
	names := display.Name(largest.path)
	if len(twice) > 1 {
		names += fmt.Sprintf(" and %d more", len(twice)-1)
	}
	slices.Sort(pids)
	return append(findings, Finding{CachedTwice, slices.Compact(pids),
		fmt.Sprintf("Up to %s are cached twice, here and by the kernel, because %s maps %s.", size.Format(total), who(nameOf(largest.pids[0]), largest.pids), names),
		"Have it use plain reads, as SQLite does with mmap_size=0. If it must use mmap, leave the files to the kernel: dbcachefs hint PATH cache=kernel."})
}

func (e *examination) memory() []Finding {
	problem, remedy, _ := strings.Cut(display.Line(e.health.MemoryWarning), "; ")
	switch s := e.stats; {
	case problem != "":
		return []Finding{{Kind: Memory, Problem: "The cache is too large: " + problem + ".",
			Remedy: "With dbcachefs resize and --cache-size, " + remedy + "."}}
	case 2*s.CacheSize < s.MaxCacheSize:
		return []Finding{{Kind: Memory,
			Problem: fmt.Sprintf("Memory is short: the cache has shrunk from %s to %s.", size.Format(s.MaxCacheSize), size.Format(s.CacheSize)),
			Remedy:  "Give its cgroup or machine more memory, or the other programs less."}}
	}
	return nil
}

func (e *examination) diskCache() []Finding {
	finding := func(problem, remedy string) []Finding {
		return []Finding{{Kind: DiskCache, Problem: "The disk cache is unused, because " + problem + ".", Remedy: remedy}}
	}
	switch d := e.stats.DiskCache; d.State {
	case report.DiskSlow:
		return finding("its disk is slower than the volume", "Put --disk-cache on a faster local disk, or mount without it, which frees "+
			size.Format(d.IndexBytes)+" for pages.")
	case report.DiskFailing:
		return finding("its disk fails", "Look for the disk in the kernel's log. Put --disk-cache on another, or mount without it.")
	case report.DiskUnavailable:
		return finding("it could not be opened", "The daemon's log says why. Mend that or choose another --disk-cache, and mount again.")
	}
	return nil
}

func (e *examination) noGain() []Finding {
	s, recent := e.stats, e.stats.Recent
	if !recent.Full(s.PageSize) || recent.BackingReads < fewestReads || float64(recent.BackingReads) <= (1-report.GainMargin)*float64(recent.KernelReads) {
		return nil
	}
	const orElse = "dbcachefs advise tells what a larger --cache-size or a --disk-cache would save. Without either, the kernel's cache does as well."
	why, remedy := "no pages are much more worth keeping than others, and they do not compress", orElse
	switch tier := s.Tier; {
	case tier.Mode == "off":
		why, remedy = "no pages are much more worth keeping than others, and compression is off", "Try --compress on. "+orElse
	case tier.Ratio >= usefulRatio && tier.Mode != "on" && 2*tier.Frames < s.Frames:
		why = fmt.Sprintf("the pages would compress %.1f times, but the volume is too fast or the processors too busy for that to save time", tier.Ratio)
		remedy = "If requests are what you pay for, mount with --compress on."
	case tier.Ratio >= usefulRatio:
		why = "too few pages are read again before they leave, even with compression"
	}
	if s.Policy != "auto" {
		remedy = "Mount without --policy " + display.Line(s.Policy) + ". " + remedy
	}
	return []Finding{{Kind: NoGain, Remedy: remedy,
		Problem: "This load has no gain over the kernel's cache: " + why + ". " + e.requestsLately() + "."}}
}
