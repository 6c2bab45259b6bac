// Package outfile opens the files that a user names for output. A slip of the
// hand must not cost a database, so a file that holds something else is refused.
package outfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
)

// headSize is how much of a file is looked at. It holds a compressed block.
const headSize = 64 << 10

// A Kind is what may be written over or appended to.
type Kind struct {
	Name string // with its article: "a trace"
	// Matches tells the kind from a file's first bytes.
	Matches func(head []byte) bool
}

// Text is the kind of any file without control characters, which every database has.
func Text(name string) Kind {
	return Kind{name, func(head []byte) bool {
		const formatting = "\a\b\t\n\v\f\r\x1b"
		return !bytes.ContainsFunc(head, func(r rune) bool { return r < ' ' && !bytes.ContainsRune([]byte(formatting), r) })
	}}
}

// Check fails unless path is missing, empty, of the kind, or a stream such as a
// pipe or a terminal.
func (k Kind) Check(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a directory; name a file", path)
	case info.Mode().Type() == fs.ModeDevice:
		return fmt.Errorf("%s is a block device; name a file", path)
	case !info.Mode().IsRegular() || info.Size() == 0:
		return nil
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return fmt.Errorf("cannot tell whether the file is %s: %w", k.Name, err)
	}
	defer file.Close()
	head, err := io.ReadAll(io.LimitReader(file, headSize))
	if err == nil && !k.Matches(head) {
		err = fmt.Errorf("%s exists and is not %s, so it is left as it is; name another file, or remove it", path, k.Name)
	}
	return err
}

// Open checks path, and then opens or creates it for writing, with further flags.
func (k Kind) Open(path string, flags int, perm fs.FileMode) (*os.File, error) {
	if err := k.Check(path); err != nil {
		return nil, err
	}
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flags, perm)
}
