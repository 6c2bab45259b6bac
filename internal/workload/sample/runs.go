package sample

const (
	// Runs share a slot when they collide, which at worst makes a read look random.
	// These sizes make that rare and take 130 KiB.
	streamRuns     = 4096
	fileSets, ways = 256, 4
	// Among hot pages chance makes short runs, so a shared one counts only beyond these.
	fewestSteps, fewestPages = 24, 128
	// maxInFlight of its requests may overtake each other.
	maxInFlight = 16
	// It counts while it skips up to denseGap requests at a step, and ends beyond thinGap.
	denseGap, thinGap = 1, 2
)

// Runs finds reads that go through a file in order. The zero value is ready.
//
// Package detect also follows gaps, loops and backward runs. Using it here triples the
// cost of Sampler.Record, which the daemon pays for every request.
type Runs struct {
	// own are runs as the paper defines them: strictly consecutive pages of one stream.
	own [streamRuns]struct {
		owner        uint64 // hash of stream and file
		last, length int64
	}
	shared [fileSets][ways]sharedRun
}

// A sharedRun is a scan whose requests come from any stream, and a little out of order,
// as from the I/O workers of PostgreSQL 18.
type sharedRun struct {
	file          uint64
	front, length int64
	skipped       int64   // pages behind the front that may yet be read
	gap           float32 // how many requests a step has lately skipped for good, on average
	steps         uint8
	// credit rises with each step, and falls with the other requests of its set.
	credit uint8
}

// Before takes a request for the pages first to last of a file, and returns how many
// pages its run had before. A request never makes a run by itself: nothing could have
// prefetched a large random read.
func (r *Runs) Before(file uint64, stream uint32, first, last int64, write bool) int64 {
	owner := mix(file + uint64(stream)<<32)
	run := &r.own[owner%streamRuns]
	if run.owner != owner || first < run.last || first > run.last+1 {
		run.owner, run.last, run.length = owner, first-1, 0
	}
	before := run.length
	run.length += last - run.last
	run.last = last
	if write || before >= runThreshold {
		return before
	}
	return max(before, r.join(file, first, last+1))
}

func (r *Runs) join(file uint64, first, end int64) (before int64) {
	set, count := &r.shared[mix(file)%fileSets], end-first
	weakest := &set[0]
	for i := range set {
		run := &set[i]
		if run.file == file && run.extend(first, end) {
			if run.steps > fewestSteps && run.length > fewestPages && run.gap <= denseGap {
				return run.length - count
			}
			return 0
		}
		if run.credit > 0 {
			run.credit--
		}
		if run.credit < weakest.credit {
			weakest = run
		}
	}
	*weakest = sharedRun{file: file, front: end, length: count, steps: 1, credit: uint8(min(count+ways, maxInFlight))}
	return 0
}

// extend reports whether the pages from first up to end belong to the run.
func (run *sharedRun) extend(first, end int64) bool {
	count, ahead := end-first, first-run.front
	reach := min(int64(run.steps)+2, maxInFlight) * count
	switch {
	case uint64(ahead+reach) > uint64(2*reach), run.gap > thinGap:
		return false
	case ahead >= 0:
		run.front, run.skipped = end, min(run.skipped+ahead, reach)
		run.gap += (float32(ahead)/float32(count) - run.gap) / 8
	case end <= run.front && run.skipped >= count:
		run.skipped, run.gap = run.skipped-count, max(0, run.gap-1.0/8)
	default:
		return false
	}
	run.length += count
	run.steps, run.credit = min(run.steps, fewestSteps)+1, min(run.credit, 200)+2*maxInFlight
	return true
}
