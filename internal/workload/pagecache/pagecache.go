// Package pagecache estimates what Linux's page cache would read from the volume for
// some requests. That cache is what a database has without dbcachefs, and so the
// measure of any gain. docs/prediction.md has the method and its accuracy.
//
// The model can follow a sample of the files' extents in a cache that is as much
// smaller. An extent holds whole windows of read-ahead, so requests keep their size.
package pagecache

import "math/bits"

const (
	// DefaultReadAhead is that of a block device that nobody has tuned.
	DefaultReadAhead = 128 << 10
	// MaxRequestBytes is about the most that a device takes in one request.
	MaxRequestBytes = 1 << 20
	// minExtentBytes is small, so that a sample has many extents.
	minExtentBytes = 256 << 10
	// memoryFactor gives the kernel the memory that the daemon needs to keep its pages.
	memoryFactor = 1.08
	// rampUp is how fast a window grows with the length of its run.
	rampUp = 4
)

// Config describes the cache and its volume.
type Config struct {
	PageSize  int
	ReadAhead int64 // bytes
	// MaxPages bounds the pages that are followed, at about 150 bytes each. 0 follows all.
	MaxPages int
}

// An Access is a read or write of the pages First to Last.
type Access struct {
	File        uint64 // a hash, or any other number that tells files apart
	First, Last int64
	// Run is the pages that were read in order just before.
	Run   int64
	Write bool
}

// Cost is what is read from the volume.
type Cost struct{ Requests, Pages int64 }

// Model is one cache. It is not safe for concurrent use.
type Model struct {
	config Config
	lists  lists
	frames int
	// One extent in 1<<shift is followed, and each has 1<<extentShift pages.
	shift, extentShift int
}

// New returns an empty cache with the memory of a mount that has so many frames.
func New(c Config, frames int) *Model {
	c.ReadAhead = min(c.ReadAhead, MaxRequestBytes)
	extent := min(max(2*c.ReadAhead, minExtentBytes), MaxRequestBytes) / int64(c.PageSize)
	m := &Model{config: c, extentShift: bits.Len64(uint64(max(extent, 1) - 1)), lists: lists{index: map[pageKey]int32{}}}
	m.Resize(frames)
	return m
}

// Resize follows a mount's new number of frames.
func (m *Model) Resize(frames int) {
	m.frames = frames
	pages := int(float64(frames) * memoryFactor)
	// Extents that join the sample begin uncached, so this waits until it has become coarse.
	for m.shift > 0 && pages>>m.shift < m.config.MaxPages/8 {
		m.shift--
	}
	m.lists.setSize(pages>>m.shift, int64(pages)*int64(m.config.PageSize))
}

// Do makes an access. In a sample, its cost stands for that of the extents left out too.
func (m *Model) Do(a Access) (cost Cost) {
	if most := m.config.MaxPages; most > 0 && m.lists.resident() >= most && m.lists.capacity > most {
		m.shift++
		m.lists.halve(m.follows)
		m.Resize(m.frames)
	}
	for first := a.First; first <= a.Last; {
		last := min(a.Last, first|(1<<m.extentShift-1))
		if m.follows(pageKey{a.File, first}) {
			m.within(&a, first, last, &cost)
		}
		first = last + 1
	}
	return Cost{cost.Requests << m.shift, cost.Pages << m.shift}
}

// follows picks one of each 1<<shift neighbouring extents. Each further bit of the
// shift picks among those that were left.
func (m *Model) follows(key pageKey) bool {
	extent := uint64(key.page >> m.extentShift)
	for round := range uint64(m.shift) {
		hash := (key.file ^ (extent>>1<<6|round)*0x9e3779b97f4a7c15)
		if hash = (hash ^ hash>>32) * 0xbf58476d1ce4e5b9; hash>>63 != extent&1 {
			return false
		}
		extent >>= 1
	}
	return true
}

// within makes the part of an access that lies in one extent.
func (m *Model) within(a *Access, first, last int64, cost *Cost) {
	for page := first; page <= last; page++ {
		key := pageKey{a.File, page}
		if a.Write { // it needs no read, and makes no page more likely to stay
			if !m.lists.holds(key) {
				m.lists.add(key, true)
			}
		} else if !m.lists.use(key) {
			m.fetch(a, page, first, last, cost)
			m.lists.use(key)
		}
	}
}

// fetch reads the missing pages from one on, to the end of the access or of its window.
// Each stretch of them is a request.
func (m *Model) fetch(a *Access, from, first, last int64, cost *Cost) {
	open := false
	if window := m.window(a); window > 0 {
		last = from | (window - 1)
	} else if from == first && first > a.First {
		// The extent before has paid for a request that runs on into this one.
		done := (first - a.First) * int64(m.config.PageSize)
		open = done < MaxRequestBytes || done%MaxRequestBytes >= int64(m.config.PageSize)<<m.extentShift
	}
	for page := from; page <= last; page++ {
		key := pageKey{a.File, page}
		missing := !m.lists.holds(key)
		if missing {
			m.lists.add(key, false)
			if cost.Pages++; !open {
				cost.Requests++
			}
		}
		open = missing
	}
}

// window returns the pages that are read together for an access, a power of two, or 0
// if nothing is read ahead.
func (m *Model) window(a *Access) int64 {
	count, pageSize := a.Last-a.First+1, int64(m.config.PageSize)
	most := Window(m.config.ReadAhead, count*pageSize) / pageSize
	if a.Run == 0 || most == 0 {
		return 0
	}
	return 1 << min(bits.Len64(uint64(min(rampUp*(a.Run+count), most)))-1, m.extentShift)
}

// Window returns the bytes that the kernel reads at a time for a long run of requests.
func Window(readAhead, requestBytes int64) int64 {
	// Programs that read this much at a time, such as cp and fio, tell the kernel that
	// they will go on. That doubles the window.
	if readAhead > 0 && requestBytes >= readAhead {
		readAhead = max(2*readAhead, requestBytes)
	}
	return min(readAhead, MaxRequestBytes)
}
