package replace

import (
	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/policy"
	"github.com/dbcachefs/dbcachefs/prefetch"
)

// smallRequestBytes is the largest page of a database. A request up to this size
// is one unit: all of it is needed, or none.
const smallRequestBytes = 64 << 10

// A run is a scan once it has covered this part of the pool. Until then it can
// displace too little to matter.
const scanFraction = 128

const (
	// A throttled volume serves requests in order, so a random read waits for the
	// bandwidth of each window before it: 8 ms for 1 MiB at 125 MiB/s. While there
	// are more than two random misses for each window, a window is the most that a
	// cloud volume counts as one request.
	contendedWindowBytes = 256 << 10
	// maxContention bounds the count, so that a few dozen windows clear it.
	maxContention = 64
	// A fast device can answer a window sooner than the reader and the pool wake each
	// other, so it gets this many at a time. On a slow one they would hold up all else.
	fastDepth = 4
)

// Request is one read or write, in pages.
type Request struct {
	Stream                  uint32
	First, Count, FilePages int64
	Write                   bool
	Partial                 bool // it ends inside its last page
	Advice                  hint.Advice
	// Scarce says that the store is short of requests.
	Scarce bool
	// CheapRuns says that pages which come back in large reads are cheap to miss. They
	// then give way to those that cost a request each.
	CheapRuns bool
}

// Access is the context of one request.
type Access struct {
	// AheadFirst and AheadCount are the pages to read ahead, where they are missing.
	AheadFirst, AheadCount int64

	file              *File
	reference         policy.Reference
	firstKey, lastKey uint64
	small             bool
	partial, resumes  bool
	endsFile          bool
	backward, sparse  bool
}

// Loops reports whether the request goes over the ground of an earlier run.
func (a *Access) Loops() bool { return a.reference.Pattern == detect.Looping }

// Scans reports whether the request belongs to a long run over new ground.
func (a *Access) Scans() bool { return a.reference.Scan }

// resumedKey is the page with which the request goes on from its run's last.
func (a *Access) resumedKey() uint64 {
	if a.backward {
		return a.lastKey
	}
	return a.firstKey
}

// stopsIn reports whether the run's next request may want the rest of a page.
// Where a request starts within its first page is not known.
func (a *Access) stopsIn(key uint64) bool {
	if a.backward {
		return key == a.firstKey
	}
	return a.partial && key == a.lastKey
}

// Begin notes a request. Touch or Insert must follow for each of its pages,
// unless the advice is NoReuse.
func (m *Manager) Begin(f *File, r Request) Access {
	seen := m.detector.Observe(detect.Request{
		File: f.id, Stream: r.Stream, First: r.First, Count: r.Count, Write: r.Write, Partial: r.Partial,
	})
	switch r.Advice {
	case hint.Random:
		seen.Pattern = detect.Random
	case hint.Sequential:
		seen.Pattern, seen.Sparse = max(seen.Pattern, detect.Sequential), false
	}
	f.mix.Add(seen.Pattern)
	a := Access{
		file: f, firstKey: f.firstKey + uint64(r.First), lastKey: f.firstKey + uint64(r.First+r.Count-1),
		small:    r.Count*int64(m.config.PageSize) <= smallRequestBytes,
		endsFile: r.First+r.Count >= r.FilePages, backward: seen.Backward, sparse: seen.Sparse,
		partial: r.Partial, resumes: seen.Resumes && seen.Pattern.InRun(),
	}
	if r.Advice != hint.NoReuse {
		m.measure(f, &r)
	}
	a.reference = m.referenceFor(f, &r, &seen)
	f.scanning, f.advised = a.reference.Scan, false
	if m.config.Prefetch {
		m.retireAbandoned(r.Count)
		a.AheadFirst, a.AheadCount = m.planAhead(f, &r, &seen)
	}
	return a
}

func (m *Manager) referenceFor(f *File, r *Request, seen *detect.Result) policy.Reference {
	ref := policy.Reference{Pattern: seen.Pattern, Write: r.Write, Group: m.groupOf(f), ByRecency: m.behindLRU}
	ref.Cheap = r.CheapRuns && m.config.Prefetch && seen.Pattern.InRun() && !seen.Sparse
	long := seen.Length > int64(m.capacity/scanFraction) || r.Advice == hint.Sequential
	ref.Scan = seen.Pattern == detect.Sequential && long && !r.Write
	return ref
}

func (m *Manager) planAhead(f *File, r *Request, seen *detect.Result) (first, count int64) {
	window := &m.windows[seen.Run]
	if seen.Started {
		*window = prefetch.Window{}
	}
	if r.Write || !seen.Pattern.InRun() || seen.Sparse {
		return 0, 0
	}
	progress := prefetch.Progress{
		Next: r.First + r.Count, Request: r.Count, Length: seen.Length, Expected: seen.LoopEnd, End: r.FilePages,
	}
	if !r.Scarce && r.Advice != hint.NoReuse {
		progress.Depth = fastDepth
	}
	if seen.Backward {
		progress.Next, progress.End, progress.Expected = detect.Mirror(r.First), detect.Mirror(0), 0
		if seen.Pattern == detect.Looping {
			progress.Expected = detect.Mirror(seen.LoopEnd)
		}
	}
	largest := int64(m.ahead.LargestWindow())
	switch r.Advice {
	case hint.Sequential:
		progress.Expected = progress.End
	case hint.NoReuse: // these pages must fit in the pool's few spare frames
		largest = min(largest, int64(4*smallRequestBytes/m.config.PageSize))
	}
	if r.Scarce && m.contention > maxContention/4 {
		largest = min(largest, int64(contendedWindowBytes/m.config.PageSize))
	}
	if first, count = window.Advance(progress, f.yield, largest, int64(m.ahead.Room())); count > 0 {
		m.contention = max(m.contention-2, 0)
		if seen.Backward {
			first = detect.Mirror(first + count)
		}
	}
	return first, count
}

// referenceTo returns the circumstances of one page of the request.
func (a *Access) referenceTo(key uint64) policy.Reference {
	ref := a.reference
	ref.Follows = a.small && key != a.firstKey
	ref.Partial = ref.Write && a.partial && key == a.lastKey && !a.endsFile
	return ref
}
