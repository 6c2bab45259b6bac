package metrics

import "github.com/dbcachefs/dbcachefs/internal/report"

var diskFamilies = []family[report.Mount]{
	{"disk_cache_size_bytes", "Size of the disk cache.", func(m *report.Mount) int64 { return m.DiskCache.Size }},
	{"disk_cache_capacity_pages", "Pages that the disk cache can hold.", func(m *report.Mount) int64 { return m.DiskCache.Capacity }},
	{"disk_cache_pages", "Pages in the disk cache.", func(m *report.Mount) int64 { return m.DiskCache.Pages }},
	{"disk_cache_hits_total", "Pages read from the disk cache in place of the volume.", func(m *report.Mount) int64 { return m.DiskCache.Hits }},
	{"disk_cache_written_bytes_total", "Bytes written to the disk cache.", func(m *report.Mount) int64 { return m.DiskCache.WrittenBytes }},
	{"disk_cache_errors_total", "Pages that the disk cache could not write or read back.", func(m *report.Mount) int64 { return m.DiskCache.Errors }},
}

// addDisk writes nothing for a mount without a disk cache.
func (e *exposition) addDisk(mount *report.Mount) {
	if mount.DiskCache.Size == 0 {
		return
	}
	e.begin("disk_cache_state", "1 for the state that the disk cache is in.")
	for _, state := range []string{report.DiskOn, report.DiskSlow, report.DiskFailing, report.DiskUnavailable} {
		value := 0.0
		if state == mount.DiskCache.State {
			value = 1
		}
		e.sample(value, label("state", state))
	}
	for _, f := range diskFamilies {
		e.begin(f.name, f.help)
		e.sample(float64(f.value(mount)))
	}
}
