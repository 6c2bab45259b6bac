package main

import "time"

// clients is the number of concurrent clients in every workload that has several.
const clients = 8

// A group says which summary figures a workload counts toward.
type group int

const (
	largeDatabase group = iota
	twoDatabases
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
	// writes makes the next workload begin on a fresh copy of the data.
	writes bool
	// twice runs two databases, each on a copy of the data, and only on the slow volume.
	twice bool
	// A loop's turn is made of whole passes, which are long and vary little.
	loop bool
	// cold workloads have no warm-up, and start anew for each round.
	cold bool
	// short workloads reach a steady state at once.
	short           bool
	unthrottledOnly bool
	// countRequests lists the FUSE requests of one operation in the report.
	countRequests bool
	// start starts the programs, and fills the cache with a fixed amount of work.
	start func(s *session) load
}

// A load drives a started workload for about d. Its programs live on from one
// turn to the next, and each side's get the same seeds.
type load func(d time.Duration) sample

// A sample is what the clients saw in one turn.
type sample struct {
	ops, seconds float64
	p99          time.Duration
	scannedBytes float64 // by the scan beside them
}

// Workloads on the same data are neighbours, with the one that writes last, so
// that each set is copied to the volumes once.
var workloads = []*workload{
	{name: "pg-mixed", title: "PostgreSQL reads beside a report", data: postgresData, start: postgresMixed},
	{name: "pg-lookup", title: "PostgreSQL skewed lookups", data: postgresData, start: postgresLookups},
	{name: "pg-in-turn", title: "Two PostgreSQL clusters, busy in turn", group: twoDatabases, data: postgresData, twice: true, start: postgresInTurn},
	{name: "pg-write", title: "PostgreSQL read-write", data: postgresData, writes: true, countRequests: true, start: postgresReadWrite},
	{name: "mariadb", title: "MariaDB sysbench", data: mariaDBData, writes: true, countRequests: true, start: mariaDBSysbench},
	{name: "sqlite-lookup", title: "SQLite skewed lookups", data: sqliteData, countRequests: true, start: sqliteLookups},
	{name: "sqlite-report", title: "SQLite repeated reports", data: sqliteData, loop: true, start: sqliteReports},
	{name: "sqlite-fits", title: "SQLite, all in memory", group: fitsInMemory, data: sqliteData, short: true, unthrottledOnly: true, start: sqliteInMemory},
	{
		name: "path-commit", title: "SQLite commits, 1 client", group: requestPath, data: sqliteData,
		writes: true, short: true, unthrottledOnly: true, countRequests: true, start: sqliteCommits,
	},
	{name: "fio-loop", title: "fio loop", group: largeFile, data: textData, loop: true, start: fioLoop},
	{name: "fio-zipf", title: "fio zipf beside a scan", group: largeFile, data: textData, start: fioZipfBesideScan},
	{
		name: "path-cached-1", title: "Cached 8 KiB reads, 1 job", group: fitsInMemory, data: textData,
		short: true, unthrottledOnly: true, start: fioCached(1),
	},
	{
		name: "path-cached-8", title: "Cached 8 KiB reads, 8 jobs", group: fitsInMemory, data: textData,
		short: true, unthrottledOnly: true, start: fioCached(8),
	},
	{
		name: "path-cold", title: "Cold sequential 128 KiB reads", group: requestPath, data: textData,
		peer: directPeer, cold: true, unthrottledOnly: true, start: fioColdPass,
	},
	{
		name: "path-incompressible", title: "Random reads of incompressible data", group: requestPath, data: noiseData,
		peer: uncompressedPeer, short: true, start: fioUniform,
	},
}

// paced shortens the stages for a workload that needs less.
func (w *workload) paced(t timing) timing {
	if w.short {
		t.Warmup, t.Settle, t.Unthrottled, t.Throttled = t.Warmup/4, t.Settle/4, t.Unthrottled/2, t.Throttled/2
	}
	switch {
	case w.twice: // a cache needs some seconds to go over to the other cluster
		t.Throttled, t.Settle = 2*t.Throttled, min(t.Settle, 4*t.Throttled)
	case w.writes: // so that checkpoints fall within the turns
		t.Throttled = t.Throttled * 5 / 3
	}
	if w.cold || w.loop {
		t.Warmup = 0
	}
	return t
}

// firstTurns is the number of turns in which every side settles.
func (w *workload) firstTurns() int {
	switch {
	case w.loop:
		return 1
	case w.writes: // a large pool takes this long to fill with dirty pages, and writes less until then
		return 4
	}
	return 2
}

// turns is the number of measured turns that a side has after one start.
func (w *workload) turns(rounds int) int {
	switch {
	case w.cold:
		return 1
	case w.loop:
		return (rounds + 3) / 4
	}
	return rounds
}
