package hints

import (
	"fmt"
	"sync"
	"sync/atomic"
	"unique"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
)

// Node is one inode of the mount. Two values are equal if they stand for the same.
type Node interface {
	// The node's lock guards its File.
	sync.Locker
	position
	lifetime
	inode

	// Kept returns the same place each time.
	Kept() *Kept
	// File is nil unless the node is a regular file in use or in the cache.
	File() *File
	// WithFile keeps a regular file open during use. It takes the node's lock
	// before and after.
	WithFile(use func(*File) error) error
}

// position is where a node lies in the tree, by its latest name.
type position interface {
	// Path is relative to the root, and "" if the node has no name.
	Path() string
	// Ancestors lists the directories above, nearest first.
	Ancestors() []Node
	// FilesWithin lists the cached files below a directory.
	FilesWithin() []*File
	// Lookup holds an entry of a directory until its Forget.
	Lookup(name string) (Node, error)
}

// lifetime keeps a node that the kernel has forgotten.
type lifetime interface {
	// Hold holds the inode's present node until its Forget.
	Hold() (Node, error)
	Forget()
	// Retain gives the node its hints that exist only in memory, or "" if it has none.
	Retain(volatile string)
}

// inode leads to the backing directory.
type inode interface {
	Identity() backing.Identity
	// Stat counts in the size what the cache has not yet written.
	Stat() (size uint64, links uint32, err error)
	// WithBackingPath lends a path of the inode for reading.
	WithBackingPath(read func(path string) error) error
	// ChangeXattr lends one for changing the named attribute as the user.
	ChangeXattr(user backing.User, name string, change func(path string) error) error
}

// Kept is where a node remembers the hints that were set on it.
type Kept struct {
	current atomic.Pointer[keptHints] // nil until they are needed
}

// File is the hints of a file that the cache knows.
type File struct {
	node   Node
	cached *cache.File
	name   fmt.Stringer // for the log

	// Guarded by the node's lock.
	resolvedAt string // the path that the hints were worked out for, or "" to try again
	// inherited comes from directories and rules, and outlasts the file's last name. Most files share one value.
	inherited  unique.Handle[hinttext.Settings]
	ruleRanges []hint.Range
	ruleAdvice *hinttext.Advice
	advice     hinttext.Advice // the one in force
	// An attribute has set the ranges or the advice, which rules then leave alone.
	ownRanges, ownAdvice bool
	pinsQueued           bool
	warnedOfPin          bool
}

// NewFile has no hints until [Manager.Apply].
func NewFile(n Node, cached *cache.File, name fmt.Stringer) *File {
	return &File{node: n, cached: cached, name: name, inherited: unique.Make(hinttext.Settings{})}
}
