// Package fusefs serves a directory over FUSE, with the pages of its files in a
// [cache.Pool]. It holds the POSIX behaviour, and no cache logic.
//
// Permissions and file locks are left to the kernel. Descriptors are held only
// for what is open or has lost its name; all else is found again from the root.
//
// docs/architecture.md lists every lock, in the order in which they are taken.
package fusefs
