// Package cache is a pool of page frames in front of files. The mount, the
// simulator and the fault tests all run this one engine; it reaches storage
// only through [Store].
//
// # Parts
//
// [Pool] and [File] take the mutex and call the parts below. Each part uses only
// those under it in this list, and none knows Pool or File.
//
//	writer          copies writes into frames                 write.go
//	absorber        takes in the calls that clients served    absorb.go
//	exclusive       truncates, allocates and resets a file    exclusive.go
//	loader          fixes pages and fills the missing ones    read.go, load.go, readahead.go
//	writeback       writes dirty pages and syncs them         writeback.go, sync.go, batch.go
//	compressor      moves cold pages to the compressed tier   compressor.go
//	compactor       takes memory and gives it back            compactor.go
//	hinter, trees   apply hints, and B-tree levels            hints.go, levels.go
//	heir            adopts the frames of a dead pool          takeover.go
//	buffers         the life of a page, with no I/O           buffers.go
//	compressedTier  holds compressed copies                   compressed.go
//	dirtyFiles      knows the dirty pages                     dirty.go
//	frames          counts frames against the pool's size     frames.go
//	inode           one file's state, and what clients see    inode.go, sharing.go
//
// Under those lie the internal packages: pagetable finds a page's slot, replace chooses
// victims, recovery keeps records for a successor, and disk is the second cache.
//
// # Pages
//
// Each resident page has a slot in the page table, and its bytes in a frame, in
// the compressed tier, or in both. buffers.go lists its states and transitions.
//
//   - A page is managed if replacement knows it and will one day name it as a victim.
//   - Otherwise it is unmanaged: a dirty victim waiting for its write, or a page of a
//     file that must displace nothing. It is retained if a reader is about to want it.
//   - A page is fixed while a request or a load uses its frame.
//   - A page is pinned if a hint forbids its eviction. The word means nothing else.
//
// The page table and the frames lie in shared memory. A process with the client
// library copies hits from there, and reads misses from the store or the disk cache,
// without any lock of the pool. [Pool.Absorb] later counts its calls, shows them to
// replacement, and keeps the pages that it read if they are still current.
//
// # Rules
//
//  1. One mutex guards the pool, its files and its pages, and every method of a part
//     is called with it. It is dropped for a call to a Store, for a request's copy of a
//     page, and to compress. A long job also drops it after every stepPages pages.
//  2. A fix keeps a page in its frame. It does not stop a write to the page: as
//     on ext4, a read that races a write may see part of it.
//  3. A loading page belongs to whoever set that flag. Others fix it and wait,
//     so concurrent misses share one read, and no write can be overtaken by
//     older bytes from the device.
//  4. A page stays dirty until its write has succeeded, and is not changed
//     during that write: filesystems with checksums need stable pages.
//  5. Bytes of a frame past the end of the file are zero.
//  6. Whoever holds a fix or does I/O on a file is inside its gate. Truncation
//     and fallocate close the gate and wait until it is empty.
//  7. Nobody waits for a frame or a page while holding pages claimed for a copy or
//     for write-back. Pins take at most half of the frames and the fixes of requests
//     a quarter, and write-back needs no frame, so one always comes free.
//  8. The disk cache mirrors the stores, not the frames. A change to a store reaches
//     it before the pages that it touches can be loaded again. Its own mutex comes
//     after the pool's.
//  9. A frame is retracted from clients before it is changed or taken away, and
//     clients leave a file alone while its gate is closed.
//  10. A frame that has a record holds its page's bytes, and the record says dirty before
//     they change. So the records are true whenever the process dies.
//
// One mutex was chosen over sharding because a hit holds it for a small part of
// a FUSE round trip, and replacement needs one order over all pages.
package cache
