package fusefs

import "golang.org/x/sys/unix"

// hintState is what the mount knows of hints and rules.
type hintState struct{}

// startHints runs before the mount exists. stopHints also follows a failed or
// skipped startHints, and must end all background use of the pool.
func (fs *fileSystem) startHints(Options) error { return nil }
func (fs *fileSystem) stopHints()               {}

// applyHints is called with node.mu held, and the store open, when a file gains its first user.
func (fs *fileSystem) applyHints(*file) {}

// hintsMoved is called without locks after a node gained, lost or changed a name.
func (fs *fileSystem) hintsMoved(*node) {}

// These get every name under xattr.Prefix that is not served elsewhere. Store with
// fs.changeXattr; fs.nodes.keep saves a node and its file from being dropped.
func (fs *fileSystem) getHint(*node, string) ([]byte, error)    { return nil, unix.ENODATA }
func (fs *fileSystem) setHint(*node, string, []byte, int) error { return unix.EINVAL }
func (fs *fileSystem) removeHint(*node, string) error           { return unix.ENODATA }

// listHints returns the names to list, given those of the backing inode.
func (fs *fileSystem) listHints(_ *node, stored []string) []string { return stored }
