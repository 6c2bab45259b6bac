package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	pagesName, indexName = "dbcachefs.pages", "dbcachefs.index"
	// pagesHeader begins the file of pages, and ends in the format's version.
	pagesHeader = "dbcachefs disk cache pages 1\n"
	// alignment suits direct I/O on both sector sizes.
	alignment = 4096
	// noCopyOnWrite is the kernel's FS_NOCOW_FL.
	noCopyOnWrite = 0x800000
)

// Device is the file of pages. Its buffers and offsets are aligned for direct I/O.
type Device interface {
	ReadAt(bufs [][]byte, off int64) (int, error)
	WriteAt(buf []byte, off int64) (int, error)
}

func alignedBytes(n int) []byte {
	raw := make([]byte, n+alignment)
	return raw[-uintptr(unsafe.Pointer(&raw[0]))%alignment:][:n:n]
}

// directory is the cache's files. It holds a lock on the directory itself, which
// deleting the files does not lift.
type directory struct {
	handle *os.File
	pages  *pagesFile
	fresh  bool // the file of pages is new
}

// openDirectory marks with ErrUnavailable all errors but those of the configuration.
func openDirectory(config Config, pageSize int) (*directory, error) {
	_ = os.Mkdir(config.Dir, 0o700) // if it is missing, opening says so
	handle, err := os.OpenFile(config.Dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	d := &directory{handle: handle}
	if err = d.checkConfig(config); err == nil {
		if err = d.openPages(config.slots(pageSize) * int64(pageSize)); err != nil {
			err = fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
	}
	if err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

func (d *directory) fd() int { return int(d.handle.Fd()) }

func (d *directory) checkConfig(config Config) error {
	switch err := unix.Flock(d.fd(), unix.LOCK_EX|unix.LOCK_NB); {
	case errors.Is(err, unix.EWOULDBLOCK):
		return fmt.Errorf("another mount uses the disk cache in %s; give each mount a directory of its own", config.Dir)
	case err != nil:
		return fmt.Errorf("%w: lock %s: %w", ErrUnavailable, config.Dir, err)
	}
	var st unix.Statfs_t
	if unix.Fstatfs(d.fd(), &st) == nil && st.Blocks > 0 {
		if total := int64(st.Blocks) * int64(st.Frsize); config.Size > total { //nolint:unconvert // its type varies with the architecture
			return fmt.Errorf("a disk cache of %s does not fit in %s, whose filesystem holds %s; choose a smaller size",
				size.Format(config.Size), config.Dir, size.Format(total))
		}
	}
	return nil
}

// open opens one of the cache's files, if nobody else can have read or written it.
func (d *directory) open(name string, flags int) (*os.File, error) {
	path := d.handle.Name() + "/" + name
	fd, err := unix.Openat(d.fd(), name, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || st.Mode&0o077 != 0 ||
		int(st.Uid) != os.Geteuid() || st.Nlink != 1 || unix.SetNonblock(fd, false) != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("%s is not a private file of this user", path)
	}
	return os.NewFile(uintptr(fd), path), nil
}

func (d *directory) create(name string) (*os.File, error) {
	if err := d.remove(name); err != nil {
		return nil, err
	}
	return d.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
}

func (d *directory) remove(name string) error {
	if err := unix.Unlinkat(d.fd(), name, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return &fs.PathError{Op: "remove", Path: d.handle.Name() + "/" + name, Err: err}
	}
	return nil
}

// openPages takes over the file of pages if it has this format, and otherwise makes
// a new one. The file may have lent its end to the saved index.
func (d *directory) openPages(length int64) error {
	header := alignedBytes(alignment)
	if file, err := d.open(pagesName, unix.O_RDWR); err == nil {
		d.pages = newPagesFile(file)
		info, statErr := file.Stat()
		_, readErr := d.pages.ReadAt([][]byte{header}, 0)
		if statErr == nil && readErr == nil && info.Size() <= length && bytes.HasPrefix(header, []byte(pagesHeader)) && !d.pages.copiesOnWrite() {
			return nil
		}
		file.Close()
		d.pages = nil
	}
	file, err := d.create(pagesName)
	if err != nil {
		return err
	}
	d.pages, d.fresh = newPagesFile(file), true
	if d.pages.copiesOnWrite() { // only an empty file can be told not to
		_ = unix.IoctlSetPointerInt(d.pages.fd, unix.FS_IOC_SETFLAGS, noCopyOnWrite)
	}
	clear(header)
	copy(header, pagesHeader)
	if err = d.pages.allocate(length); err == nil {
		_, err = d.pages.WriteAt(header, 0)
	}
	if err != nil {
		_ = d.remove(pagesName) // gives back the space that it got
		return fmt.Errorf("make %s of %s: %w", file.Name(), size.Format(length), err)
	}
	return nil
}

func (d *directory) close() {
	if d.pages != nil {
		d.pages.file.Close()
	}
	d.handle.Close()
}

// pagesFile bypasses the OS cache, or else leaves it at once.
type pagesFile struct {
	file   *os.File
	fd     int
	direct bool
}

func newPagesFile(file *os.File) *pagesFile {
	p := &pagesFile{file: file, fd: int(file.Fd())}
	_, err := unix.FcntlInt(uintptr(p.fd), unix.F_SETFL, unix.O_DIRECT)
	if p.direct = err == nil; !p.direct {
		_ = unix.Fadvise(p.fd, 0, 0, unix.FADV_RANDOM) // advice only
	}
	return p
}

// copiesOnWrite reports whether btrfs would give each rewritten page new space. It
// keeps an extent until all of it is replaced, so the file would take many times its size.
func (p *pagesFile) copiesOnWrite() bool {
	var st unix.Statfs_t
	if unix.Fstatfs(p.fd, &st) != nil || st.Type != unix.BTRFS_SUPER_MAGIC {
		return false
	}
	flags, err := unix.IoctlGetUint32(p.fd, unix.FS_IOC_GETFLAGS)
	return err == nil && flags&noCopyOnWrite == 0
}

// allocate extends the file, and reserves the space where the filesystem can. It looks
// first, since a failing attempt would fill the disk for a moment, under its other users.
func (p *pagesFile) allocate(length int64) error {
	info, err := p.file.Stat()
	if err != nil || info.Size() >= length {
		return err
	}
	var st unix.Statfs_t
	missing := length - info.Size()
	if unix.Fstatfs(p.fd, &st) == nil && st.Blocks > 0 && uint64(missing) > st.Bavail*uint64(st.Frsize) {
		return unix.ENOSPC
	}
	_, err = retry(func() (int, error) { return 0, unix.Fallocate(p.fd, 0, info.Size(), missing) })
	if errors.Is(err, errors.ErrUnsupported) {
		return p.file.Truncate(length)
	}
	return err
}

func (p *pagesFile) ReadAt(bufs [][]byte, off int64) (int, error) {
	n, err := retry(func() (int, error) { return unix.Preadv(p.fd, bufs, off) })
	if !p.direct && n > 0 {
		_ = unix.Fadvise(p.fd, off, int64(n), unix.FADV_DONTNEED) // advice only
	}
	return n, err
}

func (p *pagesFile) WriteAt(buf []byte, off int64) (int, error) {
	n, err := retry(func() (int, error) { return unix.Pwrite(p.fd, buf, off) })
	if !p.direct && n > 0 {
		err = unix.SyncFileRange(p.fd, off, int64(n), unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
		_ = unix.Fadvise(p.fd, off, int64(n), unix.FADV_DONTNEED) // advice only
	}
	return n, err
}

func retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, syscall.EINTR) {
			return n, err
		}
	}
}
