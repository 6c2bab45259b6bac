// Package fusefs serves a directory over FUSE, with the pages of its files in a
// [cache.Pool]. It holds the POSIX behaviour, and no cache logic.
//
// Permissions and file locks are left to the kernel. Descriptors are held only
// for what is open or has lost its name; all else is found again from the root.
//
// Locks, in the order in which they are taken:
//
//  1. node.mu: opening and closing one file.
//  2. fileSystem.names: shared to follow or add a name, exclusive to move or
//     remove one. Reads, writes and syncs never take it.
//  3. nodeTable.mu, the mutex of a backing.File, or the pool's. None of these
//     three is held while taking another.
package fusefs
