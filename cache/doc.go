// Package cache is a pool of page frames in front of files. The mount, the
// simulator and the fault tests all run this one engine; it reaches storage
// only through [Store].
//
// # Pages
//
// Each resident page has a slot in the page table, and its bytes in a frame, in
// the compressed tier, or in both. A page is either managed, which means that
// replacement knows it and will one day name it as a victim, or loose: a dirty
// victim waiting for its write, or a page of a file that must displace nothing.
//
// # Rules
//
//  1. Pool.mu guards every field of the pool, its files and its pages. It is
//     never held across a call to a Store, nor while compressing or restoring.
//  2. A pin keeps a page in its frame. It does not stop a write to the page: as
//     on ext4, a read that races a write may see part of it.
//  3. A loading page belongs to whoever set that flag. Others pin it and wait,
//     so concurrent misses share one read, and no write can be overtaken by
//     older bytes from the device.
//  4. A page stays dirty until its write has succeeded, and is not changed
//     during that write: filesystems with checksums need stable pages.
//  5. Bytes of a frame past the end of the file are zero.
//  6. Whoever holds a pin or does I/O on a file is inside its gate. Truncation
//     and fallocate close the gate and wait until it is empty.
//  7. Nobody waits for a frame or a page while holding pages claimed for
//     writing. Hinted pins take at most half of the frames and requests a
//     quarter, and write-back needs no frame, so one always comes free.
//  8. A change to a store reaches the disk cache before the pages that it
//     touches can be loaded again. The disk's own mutex comes after Pool.mu.
//
// One mutex was chosen over sharding because a hit holds it for a small part of
// a FUSE round trip, and replacement needs one order over all pages.
package cache
