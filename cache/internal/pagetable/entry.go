// Package pagetable finds a pool's pages and holds their frames. In a real pool
// both lie in shared memory, and the methods here keep the order of steps on which
// clients rely (see package shared). Nothing here is safe for concurrent use.
package pagetable

import (
	"unsafe"

	"github.com/dbcachefs/dbcachefs/cache/internal/btree"
	"github.com/dbcachefs/dbcachefs/internal/shared"
	"github.com/dbcachefs/dbcachefs/internal/slots"
)

// Flags are the state of a page.
type Flags uint16

// The flags.
const (
	Managed        Flags = 1 << iota // known to replacement
	Loading                          // the frame does not hold the bytes yet
	LoadFailed                       // the load failed; only fixes keep the slot
	Writing                          // on its way to the store
	Copying                          // a request is copying new bytes into the frame
	Recorded                         // the frame has a record for recovery
	Prefetched                       // read ahead, and not asked for yet
	ReadAheadMark                    // prefetched, and the first page of its window
	Retained                         // unmanaged, but a reader is about to want it
	Pinned                           // pinned by a hint
	Compressed                       // the tier holds a copy
	Compressing                      // being compressed, and unchanged since that began
	Incompressible                   // did not compress, and unchanged since
)

// Entry describes one resident page. It holds no pointer, and fills one cache line.
type Entry struct {
	shared.Link
	SyncEpoch uint64 // the file's epoch when the page was last written to the store
	Frame     int32
	Fixes     int32 // requests and loads that are using the frame
	byFile    slots.Links
	byAge     slots.Links
	Flags     Flags
	Dirty     uint16       // a bit for each block
	LeafOf    btree.TreeID // set while the page is counted among its tree's leaves
	Level     uint8        // read from the page's content; 0 if unknown
	Queue     Queue
}

var _ [shared.EntrySize]byte = [unsafe.Sizeof(Entry{})]byte{}

// Is reports whether the page has any of the flags.
func (e *Entry) Is(flags Flags) bool { return e.Flags&flags != 0 }
