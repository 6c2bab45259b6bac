package replace

import (
	"github.com/dbcachefs/dbcachefs/detect"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/policy"
)

// smallRequestBytes is the largest page of a database. A request up to this size
// is one unit: all of it is needed, or none.
const smallRequestBytes = 64 << 10

// A run is a scan once it has covered this part of the pool. Until then it can
// displace too little to matter.
const scanFraction = 128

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
	passesBy          bool // its new pages stay out of the file's policy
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
	seen := m.planner.classify(f, &r)
	a := Access{
		file: f, firstKey: f.firstKey + uint64(r.First), lastKey: f.firstKey + uint64(r.First+r.Count-1),
		small:    r.Count*int64(m.config.PageSize) <= smallRequestBytes,
		endsFile: r.First+r.Count >= r.FilePages, backward: seen.Backward, sparse: seen.Sparse,
		partial: r.Partial, resumes: seen.Resumes && seen.Pattern.InRun(),
	}
	if r.Advice != hint.NoReuse {
		m.monitors.measure(f, &r)
		if m.now += uint32(r.Count); m.monitors.endEpoch() {
			m.allocate()
			m.accounts.age(m.monitors.startEpoch(len(m.allocator.active)))
		}
	}
	a.reference = m.referenceFor(f, &r, &seen)
	f.scanning, f.advised = a.reference.Scan, false
	if m.config.Prefetch {
		a.passesBy = a.reference.Scan && !f.policy.resistsScans
		m.retireAbandoned(r.Count)
		a.AheadFirst, a.AheadCount = m.planner.plan(f, &r, &seen)
	}
	return a
}

func (m *Manager) referenceFor(f *File, r *Request, seen *detect.Result) policy.Reference {
	ref := policy.Reference{Pattern: seen.Pattern, Write: r.Write, ByRecency: m.fallback.behindLRU}
	if m.accounts.rule != onePool {
		ref.Group = m.monitors.groupOf(f)
	}
	ref.Cheap = r.CheapRuns && m.config.Prefetch && seen.Pattern.InRun() && !seen.Sparse
	long := seen.Length > int64(m.capacity/scanFraction) || r.Advice == hint.Sequential
	ref.Scan = seen.Pattern == detect.Sequential && long && !r.Write
	return ref
}

// referenceTo returns the circumstances of one page of the request.
func (a *Access) referenceTo(key uint64) policy.Reference {
	ref := a.reference
	ref.Follows = a.small && key != a.firstKey
	ref.Partial = ref.Write && a.partial && key == a.lastKey && !a.endsFile
	return ref
}
