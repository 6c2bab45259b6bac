// Package pagesize finds the page size of the database in a directory.
package pagesize

import (
	"bytes"
	"encoding/binary"
	"io"
	"math/bits"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// The page sizes that the cache can have.
const smallest, largest = 4 << 10, 64 << 10

// A mount must start quickly, so the search is shallow and short. Debian keeps
// PostgreSQL's clusters two directories down.
const maxDepth, maxEntries = 2, 256

// Of is Find, but 4 KiB where there is no database.
func Of(dir string) int { return max(Find(dir), smallest) }

// Find returns the smallest page size among the databases in or near the top of dir,
// or 0 if there are none. It is 4 KiB for one that the cache cannot have.
func Find(dir string) int {
	found, budget := 0, maxEntries
	note := func(size int) {
		if size != 0 && (found == 0 || size < found) {
			found = size
		}
	}
	level := []string{dir}
	for depth := 0; depth <= maxDepth; depth++ {
		var below []string
		for _, dir := range level {
			if size := ofServer(dir); size != 0 {
				note(size)
				continue
			}
			for _, entry := range list(dir, &budget) {
				if path := filepath.Join(dir, entry.Name()); entry.IsDir() {
					below = append(below, path)
				} else if entry.Type().IsRegular() {
					note(ofSQLite(path))
				}
			}
		}
		level = below
	}
	if found != 0 && (found < smallest || found > largest || bits.OnesCount(uint(found)) != 1) {
		return smallest
	}
	return found
}

func list(dir string, budget *int) []os.DirEntry {
	f, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer f.Close()
	var entries []os.DirEntry
	if *budget > 0 {
		entries, _ = f.ReadDir(*budget) // what cannot be read has no say
	}
	*budget -= len(entries)
	return entries
}

// header returns the start of a regular file, or zeros. It leaves the file's atime
// and the OS cache as they were, where it may.
func header(path string) (start [64]byte) {
	const flags = os.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() {
		return start
	}
	f, err := os.OpenFile(path, flags|unix.O_NOATIME, 0)
	if err != nil {
		if f, err = os.OpenFile(path, flags, 0); err != nil {
			return start
		}
	}
	defer f.Close()
	_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_RANDOM)
	_, _ = io.ReadFull(f, start[:])
	_ = unix.Fadvise(int(f.Fd()), 0, int64(os.Getpagesize()), unix.FADV_DONTNEED)
	return start
}

// ofServer knows the data directories of PostgreSQL and of InnoDB, and returns 0 for others.
func ofServer(dir string) int {
	// Every cluster has pg_database under this name. A page's header holds its size
	// above a version in the low byte.
	if page := header(filepath.Join(dir, "global", "1262")); page != [64]byte{} {
		return int(binary.NativeEndian.Uint16(page[18:]) &^ 0xff)
	}
	page := header(filepath.Join(dir, "ibdata1"))
	if page == [64]byte{} {
		return 0
	}
	// The tablespace's flags hold a shift of 512. MariaDB's full_crc32 format has it
	// in the lowest bits, and the older one further up, with 0 for 16 KiB.
	const fullCRC32 = 1 << 4
	flags := binary.BigEndian.Uint32(page[54:])
	switch {
	case flags&fullCRC32 != 0:
		return 512 << (flags & 15)
	case flags>>6&15 != 0:
		return 512 << (flags >> 6 & 15)
	}
	return 16 << 10
}

func ofSQLite(path string) int {
	page := header(path)
	if !bytes.HasPrefix(page[:], []byte("SQLite format 3\x00")) {
		return 0
	}
	if size := int(binary.BigEndian.Uint16(page[16:])); size != 1 {
		return size
	}
	return 64 << 10
}
