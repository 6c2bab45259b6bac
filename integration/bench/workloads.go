package main

import "time"

// clients is the number of concurrent clients in every workload that has several.
const clients = 8

// A group says which summary figures a workload counts toward.
type group int

const (
	largeDatabase group = iota
	largeFile
	fitsInMemory
	requestPath
)

type workload struct {
	name, title string
	group       group
	data        *dataset
	// peer is what dbcachefs is compared with; nil for the kernel's cache.
	peer *side
	// writes makes each session begin on a fresh copy of the data.
	writes bool
	// preloaded workloads fit in memory, and read their data as they start.
	preloaded bool
	// cold workloads have no warm-up, and short ones reach a steady state soon.
	cold, short     bool
	unthrottledOnly bool
	// countRequests lists the FUSE requests of one operation in the report.
	countRequests bool
	start         func(s *session) load
}

// A load is a started workload. Its server and its scanner, if any, run on
// from one phase to the next.
type load struct {
	// run drives the clients for about d. Each side gets the same seeds.
	run func(d time.Duration, seed int) sample
	// scanner is the process that scans beside the clients, or 0.
	scanner int
}

// A sample is what the clients saw in one phase.
type sample struct {
	ops, seconds float64
	p99          time.Duration
}

var workloads = []*workload{
	{name: "pg-mixed", title: "PostgreSQL reads beside a report", data: postgresData, start: postgresMixed},
	{name: "pg-write", title: "PostgreSQL read-write", data: postgresData, writes: true, countRequests: true, start: postgresReadWrite},
	{name: "sqlite-lookup", title: "SQLite skewed lookups", data: sqliteData, countRequests: true, start: sqliteLookups},
	{name: "sqlite-report", title: "SQLite repeated reports", data: sqliteData, start: sqliteReports},
	{name: "mariadb", title: "MariaDB sysbench", data: mariaDBData, writes: true, countRequests: true, start: mariaDBSysbench},
	{name: "fio-loop", title: "fio loop", group: largeFile, data: textData, start: fioLoop},
	{name: "fio-zipf", title: "fio zipf beside a scan", group: largeFile, data: textData, start: fioZipfBesideScan},
	{name: "sqlite-fits", title: "SQLite, all in memory", group: fitsInMemory, data: sqliteData, short: true, preloaded: true, start: sqliteInMemory},
	{
		name: "path-cached-1", title: "Cached 8 KiB reads, 1 job", group: requestPath, data: textData,
		peer: bindfsPeer, short: true, unthrottledOnly: true, preloaded: true, start: fioCached(1),
	},
	{
		name: "path-cached-8", title: "Cached 8 KiB reads, 8 jobs", group: requestPath, data: textData,
		peer: bindfsPeer, short: true, unthrottledOnly: true, preloaded: true, start: fioCached(8),
	},
	{
		name: "path-cold", title: "Cold sequential 128 KiB reads", group: requestPath, data: textData,
		peer: directPeer, cold: true, unthrottledOnly: true, start: fioColdPass,
	},
	{
		name: "path-incompressible", title: "Random reads of incompressible data", group: requestPath, data: noiseData,
		peer: uncompressedPeer, short: true, start: fioUniform,
	},
	{
		name: "path-commit", title: "SQLite commits, 1 client", group: requestPath, data: sqliteData,
		cold: true, short: true, unthrottledOnly: true, countRequests: true, start: sqliteCommits,
	},
}

// paced shortens the phases for a workload that needs less.
func (w *workload) paced(t timing) timing {
	if w.short {
		t = timing{Warmup: t.Warmup / 3, Unthrottled: t.Unthrottled / 2, Settle: t.Settle / 3, Throttled: t.Throttled / 3}
	}
	if w.cold {
		t.Warmup = 0
	}
	return t
}
