package shared

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Region is memory that other processes can map. It has a fixed address and
// only grows, so what lay inside it once can always be touched.
type Region struct {
	fd, readOnly int
	memory       []byte // as long as the region may become
	size         int
	reserved     unsafe.Pointer
}

// NewRegion returns an empty region that can grow to limit bytes. It takes
// address space for them at once, and memory only as they are touched.
func NewRegion(name string, limit int) (*Region, error) {
	writable, readOnly, err := createProtected(name)
	if err != nil {
		return nil, fmt.Errorf("create shared memory: %w", err)
	}
	return AdoptRegion(writable, readOnly, limit)
}

// AdoptRegion maps the region that has these [Region.Descriptors]. It owns them
// from then on, even if it fails.
func AdoptRegion(writable, readOnly, limit int) (*Region, error) {
	r := &Region{fd: writable, readOnly: readOnly}
	var st unix.Stat_t
	err := unix.Fstat(writable, &st)
	if err == nil {
		r.size, err = min(int(st.Size), limit), r.mapAligned(limit)
	}
	if err != nil {
		r.Detach()
		return nil, fmt.Errorf("map %d bytes of shared memory: %w", limit, err)
	}
	return r, nil
}

// NewFixed returns a region that holds one T.
func NewFixed[T any](name string) (*Region, *T, error) {
	size := int(unsafe.Sizeof(*(*T)(nil)))
	r, err := NewRegion(name, size)
	if err != nil {
		return nil, nil, err
	}
	if err := r.Grow(size); err != nil {
		r.Close()
		return nil, nil, err
	}
	return r, &View[T](r)[0], nil
}

// NewWritable returns a region that holds one T, for clients to write to. Seals keep
// them from changing its size.
func NewWritable[T any](name string) (*Region, *T, error) {
	size := int(unsafe.Sizeof(*(*T)(nil)))
	fd, err := createSealed(name, size, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL)
	if err != nil {
		return nil, nil, fmt.Errorf("create shared memory: %w", err)
	}
	r, err := AdoptRegion(fd, -1, size)
	if err != nil {
		return nil, nil, err
	}
	return r, &View[T](r)[0], nil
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

// Descriptors stay the region's. One from [NewWritable] has no read-only descriptor.
func (r *Region) Descriptors() (writable, readOnly int) { return r.fd, r.readOnly }

// Open returns a new descriptor of the region, with the rights that clients have.
func (r *Region) Open() (int, error) {
	if r.readOnly < 0 {
		return unix.FcntlInt(uintptr(r.fd), unix.F_DUPFD_CLOEXEC, 0)
	}
	return Reopen(r.readOnly, unix.O_RDONLY)
}

// Close frees the region's memory, even if clients still map it.
func (r *Region) Close() {
	Empty(r.fd)
	r.Detach()
}

// Detach unmaps the region, and leaves its content to whoever else has it.
func (r *Region) Detach() {
	if r.reserved != nil {
		_ = unix.MunmapPtr(r.reserved, uintptr(len(r.memory)+2*HugePage)) // cannot fail for a mapping of our own
	}
	_, _ = unix.Close(r.fd), unix.Close(r.readOnly)
	*r = Region{fd: -1, readOnly: -1}
}

// Empty frees the memory behind a region's writable descriptor. The size stays,
// so a client that is in the middle of a read sees zeros and gets no SIGBUS.
func Empty(fd int) {
	const beyondAnyRegion = 1 << 60
	_ = unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, beyondAnyRegion)
}
