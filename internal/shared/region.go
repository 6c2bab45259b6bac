package shared

import (
	"errors"
	"fmt"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Region is memory that other processes can map. It has a fixed address and
// only grows, so what lay inside it once can always be touched.
type Region struct {
	fd       int
	memory   []byte // as long as the region may become
	size     int
	reserved unsafe.Pointer
}

// NewRegion returns an empty region that can grow to limit bytes. It takes
// address space for them at once, and memory only as they are touched.
func NewRegion(name string, limit int) (*Region, error) {
	fd, err := unix.MemfdCreate("dbcachefs-"+name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, fmt.Errorf("create shared memory: %w", err)
	}
	r := &Region{fd: fd}
	// The mode keeps a client from opening a read-only descriptor again for writing.
	_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK)
	if err = errors.Join(err, unix.Fchmod(fd, 0o400)); err == nil {
		err = r.mapAligned(limit)
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("map %d bytes of shared memory: %w", limit, err)
	}
	return r, nil
}

// NewFixed returns a region that holds one T. Whoever may write to it can change
// neither its size nor its seals.
func NewFixed[T any](name string) (*Region, *T, error) {
	size := int(unsafe.Sizeof(*(*T)(nil)))
	r, err := NewRegion(name, size)
	if err != nil {
		return nil, nil, err
	}
	if err = r.Grow(size); err == nil {
		_, err = unix.FcntlInt(uintptr(r.fd), unix.F_ADD_SEALS, unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	}
	if err != nil {
		r.Close()
		return nil, nil, err
	}
	return r, (*T)(unsafe.Pointer(&r.memory[0])), nil
}

// mapAligned starts the mapping at a huge page's boundary, as huge pages demand.
func (r *Region) mapAligned(limit int) (err error) {
	r.reserved, err = unix.MmapPtr(-1, 0, nil, uintptr(limit+2*HugePage), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		r.reserved = nil
		return err
	}
	start := unsafe.Add(r.reserved, -uintptr(r.reserved)%HugePage)
	r.memory = unsafe.Slice((*byte)(start), limit)
	_, err = unix.MmapPtr(r.fd, 0, start, uintptr(limit), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED)
	return err
}

// Grow makes the first size bytes usable.
func (r *Region) Grow(size int) error {
	if size <= r.size {
		return nil
	}
	if size > len(r.memory) {
		return fmt.Errorf("shared memory has room for %d bytes, not %d: %w", len(r.memory), size, unix.ENOMEM)
	}
	if err := unix.Ftruncate(r.fd, int64(size)); err != nil {
		return fmt.Errorf("grow shared memory to %d bytes: %w", size, err)
	}
	r.size = size
	return nil
}

// Bytes is the region up to its limit. Touching what Grow has not reached is fatal.
func (r *Region) Bytes() []byte { return r.memory }

// View is Bytes, seen as an array.
func View[T any](r *Region) []T {
	return unsafe.Slice((*T)(unsafe.Pointer(&r.memory[0])), uintptr(len(r.memory))/unsafe.Sizeof(*(*T)(nil)))
}

// Open returns a new descriptor of the region, for a client.
func (r *Region) Open(writable bool) (int, error) {
	if writable {
		return unix.FcntlInt(uintptr(r.fd), unix.F_DUPFD_CLOEXEC, 0)
	}
	return unix.Open("/proc/self/fd/"+strconv.Itoa(r.fd), unix.O_RDONLY|unix.O_CLOEXEC, 0)
}

// Close unmaps the region. Its memory is freed once no client maps it either.
func (r *Region) Close() {
	if r.reserved != nil {
		_ = unix.MunmapPtr(r.reserved, uintptr(len(r.memory)+2*HugePage)) // cannot fail for a mapping of our own
	}
	_ = unix.Close(r.fd)
	*r = Region{fd: -1}
}
