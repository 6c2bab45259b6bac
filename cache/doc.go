// Package cache is a pool of page frames in front of files. The mount, the
// simulator and the fault tests all run this one engine; it reaches storage
// only through [Store].
//
// # Pages
//
// Each resident page has a slot in the page table, and its bytes in a frame, in
// the compressed tier, or in both. page.go lists its states and transitions.
//
//   - A page is managed if replacement knows it and will one day name it as a victim.
//   - Otherwise it is unmanaged: a dirty victim waiting for its write, or a page of a
//     file that must displace nothing. It is retained if a reader is about to want it.
//   - A page is fixed while a request or a load uses its frame.
//   - A page is pinned if a hint forbids its eviction. The word means nothing else.
//
// # Parts
//
//	pagetable.Table  finds a page's slot             internal/pagetable
//	load             fills the pages of one miss     load.go, disk_load.go
//	writeback        writes one file's dirty pages   writeback.go, writebatch.go
//	flusher          starts write-backs when due     flusher.go
//	compressedTier   holds compressed copies         compressed.go
//	compressor       makes them in the background    compressor.go
//	replace.Manager  chooses victims                 frames.go calls it
//
// # Clients
//
// The page table and the frames lie in shared memory. A process with the client
// library copies hits from there, and reads misses from the store or the disk cache,
// without any lock of the pool. Afterwards it checks that the file's state and the
// page's version are unchanged. [Pool.Absorb] later counts its calls, shows them to
// replacement, and keeps the pages that it read if they are still current. clients.go
// says what a client may do with a file, and log.go when it may write a log itself.
//
// # The disk cache
//
// An optional second cache on a local disk holds copies of what the store holds, never
// the only copy of a page. A load asks it before the store, and offers it the pages
// that it lacked. disk.go keeps it in step with the store.
//
// # Rules
//
//  1. Pool.mu guards every field of the pool, its files and its pages. It is never
//     held across a call to a Store, nor while compressing or decompressing. A method
//     whose name ends in Locked is called with it and returns with it. Its comment
//     says so if it may drop the mutex in between, for I/O or to wait.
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
//  7. Nobody waits for a frame or a page while holding pages claimed for
//     writing. Pins take at most half of the frames and the fixes of requests a
//     quarter, and write-back needs no frame, so one always comes free.
//  8. A change to a store reaches the disk cache before the pages that it
//     touches can be loaded again. The disk's own mutex comes after Pool.mu.
//  9. A frame is retracted from clients before it is changed or taken away, and
//     clients leave a file alone while its gate is closed.
//
// One mutex was chosen over sharding because a hit holds it for a small part of
// a FUSE round trip, and replacement needs one order over all pages.
package cache
