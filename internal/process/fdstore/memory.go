package fdstore

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// MemoryPrefix starts the names of shared memory. When the mount ends, the keeper
// frees the pages of each, since an idle client may map them for a long time yet.
const MemoryPrefix = "memory/"

// Map returns size bytes that only the daemon and its successors see: those of a
// predecessor, or else zeros. They take memory only as far as they are touched.
// The name starts with MemoryPrefix. The caller gives them up with unix.Munmap.
func (s *Store) Map(name string, size int) (memory []byte, inherited bool, err error) {
	fd, inherited := s.Take(name)
	if !inherited {
		if fd, err = unix.MemfdCreate("dbcachefs-"+strings.TrimPrefix(name, MemoryPrefix), unix.MFD_CLOEXEC); err != nil {
			return nil, false, fmt.Errorf("create %s: %w", name, err)
		}
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if !inherited {
		if err = unix.Ftruncate(fd, int64(size)); err == nil {
			err = s.Put(name, fd)
		}
	} else if err = unix.Fstat(fd, &st); err == nil && st.Size != int64(size) {
		err = fmt.Errorf("%w: it has %d bytes, not %d", ErrDamaged, st.Size, size)
	}
	if err == nil {
		memory, err = unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_NORESERVE)
	}
	if err != nil {
		return nil, false, fmt.Errorf("map %s: %w", name, err)
	}
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // refused where there are none
	return memory, inherited, nil
}
