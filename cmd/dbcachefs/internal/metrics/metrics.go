// Package metrics publishes a mount's statistics in the Prometheus text format.
//
// It writes the format itself: the client library and its protobuf runtime
// would stay resident in every daemon, and that memory is taken from the cache.
package metrics

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// A family is one metric, read from a value of type T. By the convention of
// Prometheus it is a counter if its name ends in _total, and else a gauge.
type family[T report.Mount | report.Counters] struct {
	name, help string
	value      func(*T) int64
}

// counterFamilies exist for the mount and, with the prefix file_, for files.
var counterFamilies = []family[report.Counters]{
	{"hits_total", "Pages read that were in the cache, those just read ahead included.", func(c *report.Counters) int64 { return c.Hits }},
	{"client_hits_total", "Hits that the client library served.", func(c *report.Counters) int64 { return c.ClientHits }},
	{"misses_total", "Pages read that were not in the cache.", func(c *report.Counters) int64 { return c.Misses }},
	{"resident_pages", "Pages in the cache, plain and compressed.", func(c *report.Counters) int64 { return c.ResidentPages }},
	{"dirty_pages", "Pages not yet written back.", func(c *report.Counters) int64 { return c.DirtyPages }},
	{"pinned_pages", "Pages held by a pin hint.", func(c *report.Counters) int64 { return c.PinnedPages }},
	{"backing_reads_total", "Read requests sent to the device.", func(c *report.Counters) int64 { return c.BackingReads }},
	{"backing_read_bytes_total", "Bytes read from the device.", func(c *report.Counters) int64 { return c.BackingReadBytes }},
	{"backing_writes_total", "Write requests sent to the device.", func(c *report.Counters) int64 { return c.BackingWrites }},
	{"backing_write_bytes_total", "Bytes written to the device.", func(c *report.Counters) int64 { return c.BackingWriteBytes }},
	{"prefetched_pages_total", "Pages read ahead.", func(c *report.Counters) int64 { return c.PrefetchedPages }},
	{"prefetch_hits_total", "Pages read ahead and then used.", func(c *report.Counters) int64 { return c.PrefetchHits }},
	{"compressed_pages", "Pages in the compressed tier.", func(c *report.Counters) int64 { return c.CompressedPages }},
	{"compressed_hits_total", "Hits served by the compressed tier.", func(c *report.Counters) int64 { return c.CompressedHits }},
	{"evictions_total", "Pages that left to make room.", func(c *report.Counters) int64 { return c.Evictions }},
	{"read_errors_total", "Device reads that failed.", func(c *report.Counters) int64 { return c.ReadErrors }},
	{"write_errors_total", "Device writes that failed.", func(c *report.Counters) int64 { return c.WriteErrors }},
}

var mountFamilies = []family[report.Mount]{
	{"estimated_kernel_reads_total", "Read requests that the kernel's LRU cache would have sent to the device, with the same memory.", func(m *report.Mount) int64 { return m.KernelReads }},
	{"estimated_kernel_read_bytes_total", "Bytes that the kernel's LRU cache would have read from the device.", func(m *report.Mount) int64 { return m.KernelReadBytes }},
	{"caller_reads_total", "Reads that programs asked for.", func(m *report.Mount) int64 { return m.CallerReads }},
	{"caller_read_bytes_total", "Bytes that programs read.", func(m *report.Mount) int64 { return m.CallerReadBytes }},
	{"cache_size_bytes", "Size of the cache.", func(m *report.Mount) int64 { return m.CacheSize }},
	{"min_cache_size_bytes", "Size to which the cache may shrink while memory is short.", func(m *report.Mount) int64 { return m.MinCacheSize }},
	{"max_cache_size_bytes", "Size of the cache while memory is not short.", func(m *report.Mount) int64 { return m.MaxCacheSize }},
	{"page_size_bytes", "Size of a page and of a frame.", func(m *report.Mount) int64 { return int64(m.PageSize) }},
	{"frames", "Frames in the pool.", func(m *report.Mount) int64 { return int64(m.Frames) }},
	{"free_frames", "Frames that hold nothing.", func(m *report.Mount) int64 { return int64(m.FreeFrames) }},
	{"files", "Files that the cache knows.", func(m *report.Mount) int64 { return int64(m.Files) }},
	{"clients", "Processes that have attached the client library.", func(m *report.Mount) int64 { return int64(m.Clients) }},
	{"compression_frames", "Frames taken by the compressed tier.", func(m *report.Mount) int64 { return int64(m.Tier.Frames) }},
	{"compression_target_frames", "Frames that the compressed tier aims for.", func(m *report.Mount) int64 { return int64(m.Tier.TargetFrames) }},
	{"compressions_total", "Pages compressed.", func(m *report.Mount) int64 { return m.Tier.Compressions }},
}

// An exposition is the text of one scrape.
type exposition struct {
	bytes.Buffer
	name string // of the family being written
}

func (e *exposition) begin(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	e.beginKind(name, help, kind)
}

func (e *exposition) beginKind(name, help, kind string) {
	e.name = "dbcachefs_" + name
	fmt.Fprintf(e, "# HELP %s %s\n# TYPE %s %s\n", e.name, help, e.name, kind)
}

func (e *exposition) sample(value float64, labels ...string) {
	e.WriteString(e.name)
	if len(labels) > 0 {
		e.WriteString("{" + strings.Join(labels, ",") + "}")
	}
	e.WriteString(" " + strconv.FormatFloat(value, 'f', -1, 64) + "\n")
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func label(name, value string) string {
	return name + `="` + labelEscaper.Replace(display.Name(value)) + `"`
}

func render(mount report.Mount, files []report.File) []byte {
	var e exposition
	e.begin("info", "Settings of the mount.")
	e.sample(1, label("policy", mount.Policy), label("allocator", mount.Allocator),
		label("write_mode", mount.WriteMode), label("compress", mount.Tier.Mode))
	for _, f := range mountFamilies {
		e.begin(f.name, f.help)
		e.sample(float64(f.value(&mount)))
	}
	e.begin("compression_ratio", "Plain bytes for each stored byte; 0 until measured.")
	e.sample(mount.Tier.Ratio)
	for _, f := range counterFamilies {
		e.begin(f.name, f.help)
		e.sample(float64(f.value(&mount.Counters)))
	}
	e.begin("requests_total", "FUSE requests by operation.")
	for _, operation := range slices.Sorted(maps.Keys(mount.Requests)) {
		e.sample(float64(mount.Requests[operation]), label("operation", operation))
	}
	e.addHistograms("request_duration_seconds", "Time that the daemon took to answer a caller.", mount.Latency.Caller)
	e.addHistograms("backing_duration_seconds", "Time that the device took to answer the daemon.", mount.Latency.Volume)
	e.addRestarts(mount.Takeovers)
	e.addDisk(&mount)
	e.addFiles(files)
	return e.Bytes()
}

func (e *exposition) addHistograms(name, help string, times report.Operations) {
	e.beginKind(name, help, "histogram")
	family := e.name
	add := func(operation string, h report.Histogram) {
		operation = label("operation", operation)
		e.name = family + "_bucket"
		for _, b := range h.Buckets {
			e.sample(float64(b.Count), operation, label("le", strconv.FormatFloat(b.Seconds, 'g', -1, 64)))
		}
		e.sample(float64(h.Count), operation, label("le", "+Inf"))
		e.name = family + "_sum"
		e.sample(h.Seconds, operation)
		e.name = family + "_count"
		e.sample(float64(h.Count), operation)
	}
	add("read", times.Read)
	add("write", times.Write)
	add("sync", times.Sync)
}

func (e *exposition) addFiles(files []report.File) {
	// A deleted file can share its path with a new one, and Prometheus
	// rejects a series that appears twice.
	byPath := map[string]*report.Counters{}
	for i, file := range files {
		if file.Path != "" && byPath[file.Path] == nil {
			byPath[file.Path] = &files[i].Counters
		}
	}
	if len(byPath) == 0 {
		return
	}
	paths := slices.Sorted(maps.Keys(byPath))
	for _, f := range counterFamilies {
		e.begin("file_"+f.name, f.help)
		for _, path := range paths {
			e.sample(float64(f.value(byPath[path])), label("path", path))
		}
	}
}
