package disk

import (
	"iter"
	"math"
	"sync/atomic"
)

// A Version tells one content of one file from all others.
type Version struct {
	File               uint64 // a digest of its identity
	Size, Mtime, Ctime int64  // the times are in nanoseconds
}

// A Page is one page of a file. Bytes past the end of the file are zero.
type Page struct {
	Number   int64
	Bytes    []byte // aligned for direct I/O; nil if simulated
	Priority uint8
	slot     uint32 // while it is being read, with its checksum
	sum      uint32
	found    bool
}

// Found reports whether Read has filled the page.
func (p *Page) Found() bool { return p.found }

// File is the part of the cache that holds one file.
type File struct {
	cache  *Cache
	serial uint64 // never used twice

	// Guarded by cache.mu.
	id          uint64         // the pool's
	number      uint32         // in tags; 0 while it has no pages
	published   *atomic.Uint32 // where clients find it, or nil
	pages       int
	end         int64 // past its highest page
	missedPages int64 // its length at its last miss
	fetches     []*Fetch
	// Set while the file is kept without a user.
	kept    bool
	version Version
	path    string
}

type fileTable struct {
	byNumber    []*File
	vacant      []uint32
	kept        map[uint64]*File // by Version.File
	inherited   map[uint64]*File // by the pool's id, during a takeover
	issued      uint64
	missedPages int64 // the sum over the files in use: the data that wants caching
}

func newFileTable() fileTable {
	return fileTable{byNumber: []*File{nil}, kept: map[uint64]*File{}, inherited: map[uint64]*File{}}
}

// number gives a file a number if it has none, and fails if all are taken.
func (t *fileTable) number(f *File) bool {
	switch last := len(t.vacant) - 1; {
	case f.number != 0:
		return true
	case last >= 0:
		f.setNumber(t.vacant[last])
		t.vacant = t.vacant[:last]
		t.byNumber[f.number] = f
	case len(t.byNumber) < maxFiles:
		f.setNumber(uint32(len(t.byNumber)))
		t.byNumber = append(t.byNumber, f)
	}
	f.saveOwner()
	return f.number != 0
}

func (t *fileTable) emptied(f *File) {
	t.byNumber[f.number], t.vacant = nil, append(t.vacant, f.number)
	f.setNumber(0)
	f.end = 0
	if f.kept {
		delete(t.kept, f.version.File)
	}
}

// takeKept returns nil if no file is kept under this identity.
func (t *fileTable) takeKept(identity uint64) *File {
	f := t.kept[identity]
	if f != nil {
		delete(t.kept, identity)
		f.kept = false
	}
	return f
}

// NewFile returns a file without pages.
func (c *Cache) NewFile() *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.newFile()
}

func (c *Cache) newFile() *File {
	c.files.issued++
	return &File{cache: c, serial: c.files.issued}
}

// Claim returns the file that was kept at this version, or else one without pages.
func (c *Cache) Claim(version Version) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.files.takeKept(version.File); f != nil {
		if f.version == version {
			return f
		}
		f.drop(0, math.MaxInt64)
	}
	return c.newFile()
}

// Keep ends the use of a file, and leaves its pages for a later Claim.
func (f *File) Keep(version Version, path string) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	f.setMissedPages(0)
	earlier := c.files.takeKept(version.File)
	if f.pages > 0 {
		f.kept, f.version, f.path = true, version, path
		c.files.kept[version.File] = f
		f.saveOwner()
	}
	if earlier != nil {
		earlier.drop(0, math.MaxInt64)
	}
}

// Remove ends the use of a file, and forgets its pages.
func (f *File) Remove() {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.setMissedPages(0)
	f.drop(0, math.MaxInt64)
}

// Prune frees the room of the kept files that are not current, which no Claim
// would find. It holds no lock while it calls current.
func (c *Cache) Prune(current func(path string, version Version) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.files.kept { // a map may change while it is ranged over
		path, version := f.path, f.version
		c.mu.Unlock()
		stays := path == "" || current(path, version) // an inherited file has no path
		c.mu.Lock()
		if !stays && f.kept && f.version == version {
			f.drop(0, math.MaxInt64)
		}
	}
}

func (f *File) setMissedPages(pages int64) {
	f.cache.files.missedPages += pages - f.missedPages
	f.missedPages = pages
}

// Invalidate forgets the pages [first, end), also those that are being fetched.
func (f *File) Invalidate(first, end int64) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.outdateFetches(first, end)
	f.drop(first, end)
}

// Rewrite reports that the volume now has these bytes. They replace any copy on
// the disk. Other pages stay out: a log is written and never read.
func (f *File) Rewrite(pages []Page) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, page := range pages {
		f.outdateFetches(page.Number, page.Number+1)
		if slot := c.find(f.number, page.Number); slot != 0 {
			r := c.entries[slot].tag.rank()
			c.vacate(slot)
			if c.canStage() && c.admission.paysForRewrite() {
				f.put(page, r)
			}
		}
	}
}

// Reprioritize applies new priorities to the pages [first, end).
func (f *File) Reprioritize(first, end int64, priority func(page int64) uint8) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for slot := range f.slots(first, end) {
		e := c.entries[slot]
		if r := rankOf(priority(int64(e.page))); e.tag.rank() != filler || r == high {
			c.setRank(slot, r)
		}
	}
}

// drop lets other files use the cache meanwhile.
func (f *File) drop(first, end int64) {
	for slot := range f.slots(first, end) {
		f.cache.vacate(slot)
	}
}

// stepSlots are looked at between two pauses.
const stepSlots = 1024

// pause drops the mutex for a moment.
func (c *Cache) pause() {
	c.mu.Unlock()
	c.yield()
	c.mu.Lock()
}

// slots yields the slots of the pages [first, end), and drops the mutex now and then.
// The loop's body may vacate the slot that it is given.
func (f *File) slots(first, end int64) iter.Seq[uint32] {
	c := f.cache
	end = min(end, f.end)
	return func(yield func(uint32) bool) {
		byPage := end-first < int64(c.space.capacity)
		steps := int64(len(c.entries))
		if byPage {
			steps = end - first
		}
		for step := int64(0); step < steps && f.pages > 0; step++ {
			slot := uint32(step)
			if byPage {
				slot = c.find(f.number, first+step)
			}
			if e := &c.entries[slot]; slot != 0 && e.tag.file() == f.number && first <= int64(e.page) && int64(e.page) < end && !yield(slot) {
				return
			}
			if step%stepSlots == stepSlots-1 {
				c.pause()
			}
		}
	}
}
