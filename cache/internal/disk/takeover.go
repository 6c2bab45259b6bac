package disk

import (
	"math"
	"unsafe"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// This file lets a cache start from the index that a dead one has left in memory.
//
// An entry can be out of date only if the volume was changed, and the cache not yet told.
// If that was a write-back, the page is still dirty in the pool, which reads no copy of it
// and writes it again. Other changes mark the pool's record of the file, which is then not
// trusted. An entry that was itself half written fails its page's checksum.

const (
	// ownersVersion changes with the layout of the entries or the owners.
	ownersVersion = 1
	// The pages of files with higher numbers are not inherited.
	maxOwners   = 1 << 16
	ownersBytes = maxOwners * int(unsafe.Sizeof(owner{}))
)

// owner says whose pages a file's number stands for. The owners end the index's region,
// and the first describes the index itself.
type owner struct {
	id      uint64  // of a file in use
	version Version // of a file that is kept
	kept    uint64
	sum     uint64
}

func (o owner) sealed(number uint32) owner {
	o.sum = shared.Mix(ownersVersion, uint64(number))
	for _, word := range [...]uint64{o.id, o.version.File, uint64(o.version.Size), uint64(o.version.Mtime), uint64(o.version.Ctime), o.kept} {
		o.sum = shared.Mix(o.sum, word)
	}
	return o
}

func ownersIn(region []byte) []owner {
	return unsafe.Slice((*owner)(unsafe.Pointer(&region[len(region)-ownersBytes])), maxOwners)
}

func (c *catalog) shapeAsOwner() owner {
	return owner{id: uint64(len(c.entries)), kept: uint64(c.pageSize)}.sealed(0)
}

// saveOwner comes before a file's first page, and with each change of its state.
func (f *File) saveOwner() {
	if f.number == 0 || f.number >= maxOwners {
		return
	}
	o := owner{id: f.id}
	if f.kept {
		o = owner{version: f.version, kept: 1}
	}
	ownersIn(f.cache.memory)[f.number] = o.sealed(f.number)
}

// Inherit copies the region of a cache that has died. It must come before any other call,
// and be followed by Use for each of the pool's files, and then by FinishTakeover.
func (c *Cache) Inherit(region []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(region) != len(c.memory) || ownersIn(region)[0] != c.shapeAsOwner() || c.dir.fresh || c.space.free != c.space.capacity {
		return
	}
	files, owners := make([]*File, maxOwners), ownersIn(region)
	for slot, e := range carve[entry](&region, len(c.entries)) {
		number := e.tag.file()
		if slot == 0 || number == 0 || number >= maxOwners || e.tag.is(staged) || e.sum == 0 || e.page == maxPage {
			continue
		}
		if files[number] == nil {
			files[number] = c.inheritFile(owners[number], number)
		}
		if f := files[number]; f.number != 0 {
			// A high priority holds only while a hint gives it.
			e.tag = tag(f.number)<<fileShift | e.tag&referenced | tag(min(e.tag.rank(), normal))
			c.occupy(uint32(slot), e)
		}
	}
}

// inheritFile gives the file no number if its pages are of no use.
func (c *Cache) inheritFile(o owner, number uint32) *File {
	f, table, key := c.newFile(), c.files.inherited, o.id
	if f.id, f.version, f.kept = o.id, o.version, o.kept != 0; f.kept {
		table, key = c.files.kept, o.version.File
	}
	if o == o.sealed(number) && table[key] == nil && c.files.number(f) {
		table[key] = f
	}
	return f
}

// Use returns the file for one of the pool's. If trusted, it has the pages that it had in the dead cache.
func (c *Cache) Use(id uint64, trusted bool) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	f := c.files.inherited[id]
	if delete(c.files.inherited, id); f == nil {
		f = c.newFile()
	}
	if f.id = id; !trusted {
		f.drop(0, math.MaxInt64)
	}
	return f
}

// FinishTakeover frees the inherited pages that no file has taken.
func (c *Cache) FinishTakeover() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range c.files.inherited {
		f.drop(0, math.MaxInt64)
	}
	clear(c.files.inherited)
}

// Resume is Claim for a file that has no pages yet. One that has inherited some stays as it is.
func (f *File) Resume(version Version) *File {
	c := f.cache
	c.mu.Lock()
	inherited := f.pages > 0
	c.mu.Unlock()
	if inherited {
		return f
	}
	claimed := c.Claim(version)
	c.mu.Lock()
	defer c.mu.Unlock()
	claimed.id = f.id
	claimed.saveOwner()
	return claimed
}
