// Package shared defines the memory and the messages that the daemon shares with
// the client library. This file is their one definition: client/lib/layout.h is
// written from it. Any change to it needs a new [Version], and must leave in place
// all that the libraries from [OldestVersion] on rely on.
//
// Clients map five regions read-only: [Control], the buckets and the entries of
// the page table, the frames, and the index of the disk cache. They may write to two:
// the mount's [Wakeup], and the [Queue] of their own process. Nothing that the daemon
// finds in those is trusted.
//
// # Reading a page
//
// Neither side ever waits for the other. The daemon changes a bucket's chain or
// withdraws a frame, then raises the bucket's version, and only then reuses the
// entry or changes the frame. A client notes the version, walks the chain, copies
// the frame, and believes the copy only if the version still stands.
//
// A page that is in no chain is current on the volume, because a dirty page stays
// in the table until it is written. So the same version also vouches for a page
// that a client has read from the volume. What changes many pages at once, such as
// truncation, changes the file's state instead, which clients check in the same way.
//
// client/protocol.pml is a model of these steps.
package shared

import "sync/atomic"

// Version numbers the layout. The daemon also serves libraries from OldestVersion on.
const Version, OldestVersion = 2, 1

// DurableWritesVersion is the first whose library may write a log. An earlier one
// could lose a write when the volume failed a sync.
const DurableWritesVersion = 2

// Sizes and limits.
const (
	// HugePage is the size of a huge page where the base page has 4 KiB.
	HugePage = 2 << 20
	// Files, handles and processes beyond these go through FUSE.
	MaxFiles, MaxHandles, MaxProcesses = 1 << 18, 1 << 18, 1 << 12
	// QueueRecords last a client that does nothing but read about 2 ms.
	QueueRecords = 2048
	// A process has Buffers for pages that it has read from the volume, each as
	// large as the largest page. Only those that it uses take memory.
	Buffers, BufferSize = 64, 64 << 10
	// MaxRead bounds the work that one record can cause. Larger reads go through FUSE.
	MaxRead = 1 << 20
	// EntrySize is the distance between two entries, each of which starts with a Link.
	EntrySize = 64
)

// Bucket is the head of one chain of the page table.
type Bucket struct {
	Version atomic.Uint32
	Head    atomic.Int32 // a slot, or 0
}

// Link is the part of a page's entry that clients read.
type Link struct {
	Page int64
	File int32 // an index into Control.Files
	// Next is the next slot in the chain, or 0.
	Next atomic.Int32
	// Published is the frame that clients may copy, perhaps with WakeBit. It is 0
	// if they must ask the daemon.
	Published atomic.Uint32
	// Packed is where the page's compressed copy starts in the frames, in units of
	// which a frame has 1<<ItemUnitBits. It is 0 if there is none, or none that it can name.
	Packed atomic.Uint32
}

// ItemUnitBits leaves Link.Packed room for 256 GiB of the smallest frames.
const ItemUnitBits = 6

// Item starts a compressed copy, and a zstd frame follows it. The daemon changes or
// moves an item as it does a frame: it first changes Link.Packed and raises the version.
type Item struct {
	Owner      int32  // the page's slot
	Rest       int32  // the frame in which the item goes on, if it does
	Sum        uint32 // the low half of the plain page's XXH64
	Length     uint16 // of the zstd frame
	Dictionary uint16
}

// Dictionaries may be in use at once, and each has at most DictionarySize bytes.
const Dictionaries, DictionarySize = 8, 128 << 10

// Dictionary is replaced only while no item needs it.
type Dictionary struct {
	// Generation is odd while the rest changes.
	Generation atomic.Uint32
	Length     uint32 // 0 for items that have no dictionary
	Bytes      [DictionarySize]byte
}

// WakeBit marks the page at which the next window of read-ahead falls due.
const WakeBit = 1 << 31

// The multipliers of [BucketOf] and [Mix].
const HashFile, HashPage = 0xc2b2ae3d27d4eb4f, 0x9e3779b97f4a7c15

// BucketOf returns a page's bucket in a table of 2^bits.
func BucketOf(file int32, page int64, bits uint32) uint64 {
	return (uint64(page) + uint64(file)*HashFile) * HashPage >> (64 - bits)
}

// Mix adds a value to a stamp, which digests all that vouches for a read.
func Mix(stamp, value uint64) uint64 { return (stamp ^ stamp>>32 ^ value) * HashPage }

// File is what clients know of a file.
type File struct {
	// State is a number that no earlier state of any file had, above the State bits.
	State atomic.Uint64
	Size  atomic.Int64
	// OnDisk is its number in the index of the disk cache, or 0.
	OnDisk atomic.Uint32
	_      uint32
}

// What a file's state allows clients to do.
const (
	StateHits   = 1 << iota // copy its frames
	StateMisses             // read absent pages from the volume
	StateDisk               // read them from the disk cache instead
	StateLog                // overwrite and sync it on the volume
	StateBits   = iota
)

// DiskEntry describes one slot of the disk cache. The index is Control.DiskSlots of
// these, and then Control.DiskBuckets heads of chains. Package disk explains them.
type DiskEntry struct{ Page, Sum, Tag, Next uint32 }

// The parts of the disk cache's index that clients need.
const DiskStaged, DiskFileShift, DiskGroupBits = 1 << 3, 8, 6

// Handle is an open file of the mount, for which a client has asked.
type Handle struct {
	// Token changes when the handle is closed. No token is 0.
	Token atomic.Uint32
	File  atomic.Int32
}

// Control is the mount's state.
type Control struct {
	// Alive is a robust futex of the daemon. When that ends, however it does, the
	// kernel clears the bits of AliveMask.
	Alive atomic.Uint32
	// BucketBits is 0 while the table is rebuilt, and larger afterwards.
	BucketBits atomic.Uint32
	// Slots bounds the slots that can be touched.
	Slots     atomic.Int32
	PageShift uint32
	// KeepAll is 1 if no record may be dropped, as while a trace is written.
	KeepAll uint32
	_       uint32
	// The lengths to map, in bytes.
	BucketsLimit, EntriesLimit, FramesLimit uint64
	// DiskSlots is 0 without a disk cache. Clients read that while DiskHealthy is 1.
	DiskSlots, DiskBuckets uint32
	DiskHealthy            atomic.Uint32
	_                      uint32
	// Asleep is 1 while the daemon will not look at the queues unless it is woken.
	Asleep       atomic.Uint32
	_            [60]byte
	Files        [MaxFiles]File
	Handles      [MaxHandles]Handle
	Dictionaries [Dictionaries]Dictionary
}

// AliveMask is the kernel's FUTEX_TID_MASK.
const AliveMask = 1<<30 - 1

// Wakeup is how clients get the daemon's attention.
type Wakeup struct {
	// Called is a futex. The client that sets it to 1 wakes the daemon.
	Called atomic.Uint32
	// DiskUsed is set before a read of the disk cache, so that the daemon checks
	// whether the disk still answers.
	DiskUsed atomic.Uint32
	_        [56]byte
	// Pending has a bit for each process whose queue may hold records.
	Pending [MaxProcesses / 64]atomic.Uint64
}

// The kinds of record.
const (
	KindHit      = 1 + iota // read from frames
	KindMiss                // read from the volume; the pages are in a buffer
	KindDisk                // likewise, but from the disk cache
	KindWasted              // read from the volume, but found stale
	KindWrite               // written to a log
	KindSync                // a log was synced
	KindWillNeed            // the program will soon read these bytes
)

// Record tells the daemon of one call that a client has served.
type Record struct {
	// Sequence is written last. It is one more than the record's place in the queue.
	Sequence atomic.Uint32
	Handle   uint32
	Offset   int64
	Length   uint32
	Thread   uint32
	Micros   uint32 // how long the volume took, or restoring compressed pages
	Kind     uint16
	Buffer   uint16
}

// Seal describes the pages in a buffer.
type Seal struct {
	// Full is set by the client, and cleared by the daemon.
	Full atomic.Uint32
	_    uint32
	// Stamp is the file's state, mixed with the table's bits and then with the
	// version of each page's bucket, from before the read.
	Stamp uint64
	// Sum is the [Checksum] of the pages, seeded with the stamp mixed with the offset.
	Sum uint64
}

// Queue carries one process's records and pages to the daemon.
type Queue struct {
	// Tail counts the records that the daemon has taken.
	Tail atomic.Uint32
	_    [60]byte
	// Dropped counts the pages of hits for which the queue had no room.
	Dropped atomic.Uint32
	// DroppedWrite is 1 if it had none for a write.
	DroppedWrite atomic.Uint32
	_            [56]byte
	Seals        [Buffers]Seal
	_            [4096 - 128 - Buffers*24]byte
	Records      [QueueRecords]Record
	Pages        [Buffers][BufferSize]byte
}

// HelloCommand is the ioctl that carries a Hello there and back: _IOWR(0xdb, 1, Hello).
// It and the place of Hello.Version are the same in all versions.
const HelloCommand = 3<<30 | 128<<16 | 0xdb<<8 | 1

// Hello asks for a handle's token.
type Hello struct {
	Version uint32
	// Trouble is an errno, from a client that reports why it could not attach to Mount.
	Trouble uint32

	// The daemon fills in the rest.

	Mount  uint64 // random, and so different for each daemon
	Secret uint64 // proves to the socket that the client has the handle
	Handle uint32
	Token  uint32
	Access uint32
	// Thread is the daemon's id for the caller, which in a container is not its own.
	Thread uint32
	_      [88]byte
}

// What a handle is open for.
const (
	AccessRead = 1 << iota
	AccessWrite
)

// SocketPrefix and Hello.Mount, as 16 hexadecimal digits, name the daemon's socket
// in the abstract namespace. Root's daemon has another of that name in SocketParent,
// which a container can bind.
const SocketPrefix, SocketParent = "dbcachefs/", "/run/"

// What a client can want from the socket.
const (
	WantMemory = 1 + iota // the regions
	WantReader            // a descriptor of the backing file, for direct reads
	WantDisk              // one of the disk cache's pages
	WantWriter            // one for direct writes as well
)

// The regions, in the order of their descriptors.
const (
	RegionControl = iota
	RegionBuckets
	RegionEntries
	RegionFrames
	RegionDiskIndex // not to be mapped without a disk cache
	RegionWakeup
	RegionQueue
	Regions
)

// Request is the one message that a client sends on a connection.
type Request struct {
	Secret uint64
	Handle uint32
	Want   uint32
}

// Reply comes with the descriptors. A refusal closes the connection instead.
type Reply struct {
	Process uint32 // its bit in Wakeup.Pending
	// Alignment is what direct I/O on the backing file needs of offsets, lengths and addresses.
	Alignment uint32
}
