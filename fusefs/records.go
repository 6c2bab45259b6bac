package fusefs

import (
	"strconv"
	"sync"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/wal"
	"github.com/dbcachefs/dbcachefs/internal/process/fdstore"
)

// recordsVersion changes with the layout or the meaning of any record.
const recordsVersion = 1

// The kinds of record. Each comment gives the key, and then the value.
const (
	kindMount       wal.Kind = iota // 0: mountRecord
	kindTrace                       // 0: the length of the trace, and its path
	kindHandleCount                 // 0: the last id of a handle
	kindNodeCount                   // 0: the last id of a node
	kindHandle                      // a handle: handleRecord
	kindNode                        // a node: nodeRecord, and for each link its parent's id and its name
	kindHints                       // a node: the text of the hints that are not on the volume
	kindTimes                       // a node with a file: backing.Times
	kindPassthrough                 // a node with a file: file.passthrough
	kindKernelPages                 // a node with a file: whether the kernel may have pages of it
	kindLookup                      // a request: the node of which its reply would give a lookup
	kindMove                        // a request: moveRecord, and the two names
	kindApplied                     // a request: nothing; see records.apply
)

type mountRecord struct {
	PageSize int64
	// Resized is the size that an operator has given a cache that was mounted with Mounted.
	Mounted, Resized int64
}

type nodeRecord struct {
	Identity backing.Identity
	Lookups  uint64
	Orphan   uint64 // the request that gave the keeper a descriptor in place of a name, or 0
	HasFile  bool
	DiskID   uint64 // the file's, which cannot be worked out while it is closed
}

type handleRecord struct {
	Node     uint64
	Request  uint64 // that made it
	Flags    uint32
	Opener   backing.User
	Buffered bool
}

// moveRecord is a rename or a removal that may or may not have happened.
type moveRecord struct {
	From, To       uint64 // directories; To is 0 for a removal
	Source, Target backing.Identity
	Flags          uint32
}

// The keeper holds descriptors under these names.
const (
	rootName     = "root"
	openPrefix   = "open/"   // and a node: its file is open
	orphanPrefix = "orphan/" // and a request: it may have taken a node's last name
)

func keeperName(prefix string, id uint64) string { return prefix + strconv.FormatUint(id, 10) }

// records is what the daemon leaves to a successor, which runs again every request that
// has no reply yet. Whatever changes is recorded before the kernel or a user can learn
// of it. In a mount without a keeper, nothing is kept.
type records struct {
	log    *wal.Log
	keeper *fdstore.Store
	// applied has the requests for which a predecessor has called apply. Serving does not change it.
	applied map[uint64]bool

	mu      sync.Mutex
	pending map[uint64]bool // the requests that have a record
}

// save sets one record.
func save[T any](r *records, kind wal.Kind, id uint64, value T, texts ...string) {
	if r.log != nil {
		var b wal.Batch
		wal.Put(&b, kind, id, value, texts...)
		r.log.Commit(&b)
	}
}

// note adds a record that lasts until its request has been answered.
func note[T any](r *records, b *wal.Batch, kind wal.Kind, request uint64, value T, texts ...string) {
	if r.log != nil {
		wal.Put(b, kind, request, value, texts...)
		r.mu.Lock()
		defer r.mu.Unlock()
		r.pending[request] = true
	}
}

// apply commits a batch, with the record that a request has had its effect or is sure to
// have it. When the request is repeated, to find that effect is then no error.
func (r *records) apply(b *wal.Batch, request uint64) {
	note(r, b, kindApplied, request, struct{}{})
	r.log.Commit(b)
}

// Finished drops the records of a request that has been answered.
func (r *records) Finished(request uint64) {
	r.mu.Lock()
	pending := r.pending[request]
	delete(r.pending, request)
	r.mu.Unlock()
	if pending {
		var b wal.Batch
		for _, kind := range [...]wal.Kind{kindLookup, kindMove, kindApplied} {
			b.Delete(kind, request)
		}
		r.log.Commit(&b)
	}
}

// keep gives the keeper a descriptor. If that fails, a successor that needs the file
// looks for it by name, and stops if it is not there.
func (r *records) keep(prefix string, id uint64, fd int) {
	_ = r.keeper.Put(keeperName(prefix, id), fd)
}
