package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// Get returns the value of an attribute.
func Get(path, name string) ([]byte, error) {
	value := make([]byte, maxValue)
	n, err := unix.Getxattr(path, name, value)
	return value[:max(n, 0)], err
}

// Stats returns the statistics of a file, or for a directory those of its mount. A
// RawMessage keeps the keys that a later daemon has added.
func Stats[T report.Mount | report.File | json.RawMessage](path string) (stats T, err error) {
	value, err := Get(path, xattr.Stats)
	if errors.Is(err, fs.ErrPermission) {
		return stats, fmt.Errorf("%s: %w; run this as a user who may read it", path, err)
	}
	if err != nil {
		return stats, fmt.Errorf("read the statistics of %s: %w", path, err)
	}
	err = json.Unmarshal(value, &stats)
	return stats, err
}
