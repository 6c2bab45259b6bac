package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// diskSettings are the flags of mount for the disk cache.
type diskSettings struct {
	dir  string
	size sizeFlag
}

func (s *diskSettings) declare(flags *pflag.FlagSet) {
	flags.StringVar(&s.dir, "disk-cache", "", "`DIR` on a fast local disk, for a second cache")
	flags.Var(&s.size, "disk-cache-size", "space that the disk cache takes")
}

func (s *diskSettings) check(pageSize int, minCacheSize int64) error {
	switch {
	case s.dir == "" && s.size == 0:
		return nil
	case s.dir == "":
		return usagef("--disk-cache-size needs --disk-cache; name a directory on a fast local disk")
	case s.size == 0:
		return usagef("--disk-cache needs --disk-cache-size; give it a value with a unit, such as 100G")
	}
	if err := s.config().Check(pageSize); err != nil {
		return usagef("%w; give --disk-cache-size another value with a unit, such as 100G", err)
	}
	if least := 2 * s.config().IndexBytes(pageSize); minCacheSize != 0 && minCacheSize < least {
		return usagef("--min-cache-size must be twice the disk cache's index; give it more than %s", size.Format(least))
	}
	return nil
}

// locate makes the directory absolute, and refuses one inside the mount. One that
// cannot be reached is left for the cache to warn of.
func (s *diskSettings) locate(mount attach.Mount) error {
	if s.dir == "" {
		return nil
	}
	dir, err := mount.Outside(s.dir)
	if _, unreachable := errors.AsType[syscall.Errno](err); unreachable {
		dir, err = filepath.Abs(s.dir)
	}
	if s.dir = dir; err != nil {
		return fmt.Errorf("--disk-cache: %w", err)
	}
	return nil
}

func (s *diskSettings) config() cache.DiskConfig {
	return cache.DiskConfig{Dir: s.dir, Size: int64(s.size)}
}
