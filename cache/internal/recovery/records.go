// Package recovery keeps, in shared memory, what a pool's successor needs in order to
// adopt its frames: which page each frame holds, whether that is dirty, and each
// file's size and failures. The records are whole whenever their owner dies.
//
// They are apart from the page table, so that the table can change from one release
// to the next. Any change to them needs a new [Version], and a reader for the old one.
package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"iter"

	"github.com/dbcachefs/dbcachefs/internal/shared"
)

// Version numbers the layout of the records.
const Version = 1

// maxFiles bounds the files that have a record at one time.
const maxFiles = 1 << 22

// ErrDamaged says that the records cannot be trusted.
var ErrDamaged = errors.New("the cache's records are damaged")

// Page says what a frame holds. A frame with a record has all of the page's bytes.
type Page struct {
	Number int64
	File   int32  // the number of its file's record
	Epoch  uint32 // the low bits of the sync epoch in which it was last written back
	Dirty  uint32 // a bit for each block
	Sum    uint32
}

// Mark sums up a set of pages by the lowest of them and the latest sync epoch. It is
// empty while Epoch is 0.
type Mark struct {
	Lowest int64
	Epoch  uint64
}

// File is what a file's pages do not show.
type File struct {
	ID     uint64
	Size   int64
	Synced uint64 // the last sync epoch that is durable
	// Evicted are the pages that were written back and left before a sync. Lost are
	// those that are known to be missing from the store.
	Evicted, Lost Mark
	Errno         uint16 // of a failed write-back, until a sync has succeeded
	// Syncing is set while the store syncs. Changing is set while the store and the
	// clean pages may disagree, as during a truncation.
	Syncing, Changing bool
	Sum               uint32
}

// Unsynced reports whether a page of the file was written back after its last sync.
// It errs towards yes for a page that has lain for 2³¹ syncs.
func (f *File) Unsynced(p *Page) bool { return int32(p.Epoch-uint32(f.Synced)) > 0 }

// Records is not safe for concurrent use. A nil *Records keeps nothing.
type Records struct {
	pages  table[Page] // by frame
	files  table[File]
	vacant []int32 // numbers of files
}

// Limits returns the bytes that the two regions may need.
func Limits(maxFrames int) (pages, files int) {
	return bytesFor[Page](maxFrames), bytesFor[File](min(maxFiles, max(1<<16, maxFrames)))
}

// Format returns empty records in two new regions. That of the files gets its whole size
// at once, which takes no memory, so that no later limit can leave a file without a record.
func Format(pages, files *shared.Region, pageSize int) (*Records, error) {
	r := &Records{}
	return r, errors.Join(r.pages.format(pages, pageSize), r.files.format(files, pageSize), files.Grow(len(files.Bytes())))
}

// Recover returns the records that a pool has left in the regions, once it has checked them.
func Recover(pages, files *shared.Region, pageSize int) (*Records, error) {
	r := &Records{}
	if err := r.files.recover(files, pageSize); err != nil {
		return nil, err
	}
	if err := r.pages.recover(pages, pageSize); err != nil {
		return nil, err
	}
	if err := r.Check(); err != nil {
		return nil, err
	}
	for number := r.files.totals.highest; number > 0; number-- {
		if r.files.rows[number] == (File{}) {
			r.vacant = append(r.vacant, number)
		}
	}
	return r, nil
}

// Check reads all records. Its error wraps [ErrDamaged].
func (r *Records) Check() error {
	if err := cmp.Or(r.files.check(), r.pages.check()); err != nil {
		return err
	}
	for frame, p := range r.Pages() {
		if p.File <= 0 || p.File > r.files.totals.highest || r.File(p.File) == (File{}) {
			return fmt.Errorf("%w: frame %d belongs to no file", ErrDamaged, frame)
		}
	}
	return nil
}

// Pages yields each frame that has a record, in rising order.
func (r *Records) Pages() iter.Seq2[int32, Page] { return r.pages.all() }

// Page returns a frame's record.
func (r *Records) Page(frame int32) Page { return r.pages.rows[frame] }

// Files yields each file's record with its number.
func (r *Records) Files() iter.Seq2[int32, File] { return r.files.all() }

// File returns a file's record.
func (r *Records) File(number int32) File { return r.files.rows[number] }

// PutPage sets a frame's record. It is first if the frame had none.
func (r *Records) PutPage(frame int32, p Page, first bool) { r.pages.put(frame, &p, first) }

// ErasePage must come before a frame with a record is put to another use.
func (r *Records) ErasePage(frame int32) { r.pages.erase(frame) }

// AddFile returns the number of a new record, or 0 if there is no room.
func (r *Records) AddFile(f File) (number int32) {
	if r == nil {
		return 0
	}
	if last := len(r.vacant) - 1; last >= 0 {
		number, r.vacant = r.vacant[last], r.vacant[:last]
	} else if number = r.files.totals.highest + 1; r.files.region.Grow(bytesFor[File](int(number))) != nil {
		return 0
	}
	r.files.put(number, &f, true)
	return number
}

// PutFile replaces a file's record. Number 0 means none.
func (r *Records) PutFile(number int32, f File) {
	if number != 0 {
		r.files.put(number, &f, false)
	}
}

// EraseFile must follow the erasure of the file's pages.
func (r *Records) EraseFile(number int32) {
	if number != 0 {
		r.files.erase(number)
		r.vacant = append(r.vacant, number)
	}
}
