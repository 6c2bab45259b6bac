package sample

import (
	"cmp"
	"math/bits"
	"slices"
	"sync"
	"time"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/workload/pagecache"
)

const (
	// A mount's sampler takes 1.5 MiB for references and 0.3 MiB for files.
	mountRefs  = 96 << 10
	mountFiles = 2048
	// kernelPages are followed to estimate the kernel's reads, in 1 MiB. A cache of over
	// kernelShare times as many follows more, so that its misses still show within minutes.
	kernelPages, kernelShare = 8 << 10, 1024
	// modelFrames is the least that a mount's pool is scaled down to. Smaller
	// models stop behaving like the pool.
	modelFrames = 256
	// shiftLimit is never reached in practice; it keeps shifts in range.
	shiftLimit = 30

	// Files beyond the limit share the first entry. Each starts at one of
	// otherStarts offsets there, otherSpan pages apart.
	otherFiles   = 0
	otherName    = "(other files)"
	namelessName = "(a deleted file)"
	otherStarts  = 1 << 20
	otherSpan    = 1 << 24
)

// Sampler builds a Sample. When full it halves its sampling rate, and once that
// may fall no further it forgets the older of two generations of references.
type Sampler struct {
	pageSize int64
	maxFiles int

	mu         sync.Mutex
	classifier classifier
	runs       Runs
	shift      int
	maxShift   int
	refs       []Ref // never grows past its first capacity
	young      int   // where the young generation starts in refs
	oldSince   time.Time
	youngSince time.Time
	files      []tracked
	index      map[uint64]int32

	kernel *pagecache.Model // only a mount has one
	demand report.Demand
}

type tracked struct {
	id         uint64
	lastName   string // given by Retire
	old, young Counts
}

// NewSampler returns a sampler of a mount's recent requests, for a pool of the
// given number of frames, on a volume with the given read-ahead. It takes about 3 MiB.
func NewSampler(pageSize, frames int, readAhead int64) *Sampler {
	s := NewWhole(pageSize, mountRefs, mountFiles)
	s.kernel = pagecache.New(pagecache.Config{PageSize: pageSize, ReadAhead: readAhead, MaxPages: max(kernelPages, frames/kernelShare)}, frames)
	s.Resize(frames)
	return s
}

// NewWhole returns a sampler that forgets nothing, and keeps at most maxRefs
// references and maxFiles files apart.
func NewWhole(pageSize, maxRefs, maxFiles int) *Sampler {
	return &Sampler{
		pageSize: int64(pageSize), maxFiles: maxFiles, maxShift: shiftLimit,
		refs: make([]Ref, 0, maxRefs), files: make([]tracked, 1), index: map[uint64]int32{},
	}
}

// Resize tells the sampler the pool's new number of frames.
func (s *Sampler) Resize(frames int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.maxShift = max(bits.Len(uint(frames/modelFrames))-1, 0)
	s.kernel.Resize(frames)
}

// Demand returns the totals of a mount's reads.
func (s *Sampler) Demand() report.Demand {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.demand
}

// Record takes a request for n bytes of the file with the given identity, and
// returns the file's present index in Sample.Files. It is safe for concurrent
// use, and allocates only for a new file and while its tables fill.
func (s *Sampler) Record(file uint64, stream uint32, off, n int64, write bool) int32 {
	if n <= 0 || off < 0 {
		return otherFiles
	}
	first, last := off/s.pageSize, (off+n-1)/s.pageSize
	hash := mix(file)
	ref := Ref{Stream: uint16(stream)}
	if write {
		ref.Details = Write
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.makeRoom()
	run := s.runs.Before(hash, stream, first, last, write)
	if s.kernel != nil {
		cost := s.kernel.Do(pagecache.Access{File: hash, First: first, Last: last, Run: run, Write: write})
		s.demand.KernelReads += cost.Requests
		s.demand.KernelReadBytes += cost.Pages * s.pageSize
	}
	ref.File = s.track(file)
	if ref.File == otherFiles {
		start := int64(hash%otherStarts) * otherSpan
		first, last, hash = first+start, last+start, mix(0)
	}
	f := &s.files[ref.File]
	if !write {
		f.young.ReadRequests++
		s.demand.CallerReads++
		s.demand.CallerReadBytes += n
	}
	for page := first; page <= last; page++ {
		ref.Class = s.classifier.classify(hash, stream, page, run >= runThreshold)
		if write {
			f.young.Writes++
		} else {
			f.young.Reads[ref.Class]++
		}
		for len(s.refs) == cap(s.refs) && s.shift < s.maxShift {
			s.thin()
		}
		if !chosen(hash, page, 0, s.shift) || len(s.refs) == cap(s.refs) {
			continue
		}
		if page == last && (off+n)%s.pageSize != 0 {
			ref.Details |= Partial
		}
		ref.Page = page >> s.shift
		s.refs = append(s.refs, ref)
		ref.Details |= Continues
	}
	return ref.File
}

// chosen plays the rounds from..to of a knockout among neighbouring pages, in
// which page is a number at shift from. The winners of a round are a subset of
// those before, so the rate can fall without a new start.
func chosen(file uint64, page int64, from, to int) bool {
	for round := from; round < to; round++ {
		pair := uint64(page >> 1)
		if mix(file+pair<<5+uint64(round))&1 != uint64(page&1) {
			return false
		}
		page >>= 1
	}
	return true
}

func (s *Sampler) track(id uint64) int32 {
	i, ok := s.index[id]
	if !ok && len(s.files) < s.maxFiles {
		i = int32(len(s.files))
		s.files = append(s.files, tracked{id: id})
		s.index[id] = i
	}
	return i
}

// makeRoom runs between requests, as forgetting renumbers the files.
func (s *Sampler) makeRoom() {
	if s.oldSince.IsZero() {
		s.oldSince = time.Now()
		s.youngSince = s.oldSince
	}
	if s.shift >= s.maxShift && (len(s.refs)-s.young >= cap(s.refs)/2 || len(s.refs) == cap(s.refs)) {
		s.forgetOld()
	}
}

// thin halves the sampling rate.
func (s *Sampler) thin() {
	kept, young := s.refs[:0], 0
	requestKept := false
	for i, ref := range s.refs {
		requestKept = requestKept && ref.Details&Continues != 0
		if !chosen(mix(s.files[ref.File].id), ref.Page, s.shift, s.shift+1) {
			continue
		}
		if !requestKept {
			ref.Details &^= Continues
		}
		requestKept = true
		ref.Page >>= 1
		if kept = append(kept, ref); i < s.young {
			young++
		}
	}
	s.refs, s.young = kept, young
	s.shift++
}

// forgetOld drops the old generation, and the files that only it used.
func (s *Sampler) forgetOld() {
	s.refs = slices.Delete(s.refs, 0, s.young)
	s.young = len(s.refs)
	s.oldSince, s.youngSince = s.youngSince, time.Now()

	var renumbered [mountFiles]int32 // only a mount's sampler forgets
	kept := s.files[:0]
	for i, f := range s.files {
		if i != otherFiles {
			if f.young == (Counts{}) {
				delete(s.index, f.id)
				continue
			}
			renumbered[i] = int32(len(kept))
			s.index[f.id] = renumbered[i]
		}
		f.old, f.young = f.young, Counts{}
		kept = append(kept, f)
	}
	s.files = kept
	for i := range s.refs {
		s.refs[i].File = renumbered[s.refs[i].File]
	}
}

// Retire keeps the name of a file that the caller is about to forget, for as long
// as the sample has references to it.
func (s *Sampler) Retire(file uint64, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i, tracked := s.index[file]; tracked {
		s.files[i].lastName = name
	}
}

// Sample returns a copy of what has been gathered. It calls name, without any
// lock held, for each file's path, and takes "" to mean a retired file.
func (s *Sampler) Sample(name func(file uint64) string) *Sample {
	s.mu.Lock()
	out := &Sample{PageSize: int(s.pageSize), Shift: s.shift, Refs: slices.Clone(s.refs)}
	if !s.oldSince.IsZero() {
		out.Seconds = time.Since(s.oldSince).Seconds()
	}
	files := slices.Clone(s.files)
	s.mu.Unlock()
	for i, f := range files {
		label := otherName
		if i != otherFiles {
			label = cmp.Or(name(f.id), f.lastName, namelessName)
		}
		out.Files = append(out.Files, File{Name: []byte(label), Counts: f.old.Plus(f.young)})
	}
	return out
}
