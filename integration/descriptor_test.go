package integration

import (
	"errors"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// descriptor is an open file whose methods stop the test when they fail.
type descriptor struct {
	t     *testing.T
	fd    int
	close func()
}

// openPath opens a file until close is called or the test ends.
func openPath(t *testing.T, path string, flags int) *descriptor {
	t.Helper()
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644)
	if err != nil {
		t.Fatalf("opening %s: %v", path, err)
	}
	d := &descriptor{t, fd, sync.OnceFunc(func() { unix.Close(fd) })}
	t.Cleanup(d.close)
	return d
}

// createPath creates a file and keeps it open, so that its pages stay dirty.
func createPath(t *testing.T, path string, content []byte) *descriptor {
	t.Helper()
	d := openPath(t, path, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
	d.write(content, 0)
	return d
}

func (d *descriptor) write(data []byte, off int64) {
	d.t.Helper()
	if n, err := unix.Pwrite(d.fd, data, off); err != nil || n != len(data) {
		d.t.Fatalf("wrote %d of %d bytes at %d: %v", n, len(data), off, err)
	}
}

func (d *descriptor) read(off int64, n int) []byte {
	d.t.Helper()
	data := make([]byte, n)
	n, err := unix.Pread(d.fd, data, off)
	rig.Check(d.t, err)
	return data[:n]
}

func (d *descriptor) expectAt(off int64, want []byte) {
	d.t.Helper()
	rig.Check(d.t, rig.Differ(d.read(off, len(want)), want))
}

// expect checks the whole content.
func (d *descriptor) expect(want []byte) {
	d.t.Helper()
	rig.Check(d.t, rig.Differ(d.read(0, len(want)+1), want))
}

func (d *descriptor) sync() {
	d.t.Helper()
	rig.Check(d.t, unix.Fsync(d.fd))
}

func (d *descriptor) truncate(size int64) {
	d.t.Helper()
	rig.Check(d.t, unix.Ftruncate(d.fd, size))
}

func (d *descriptor) stat() (st unix.Stat_t) {
	d.t.Helper()
	rig.Check(d.t, unix.Fstat(d.fd, &st))
	return st
}

// mapShared maps the start of the file until unmap is called or the test ends.
func (d *descriptor) mapShared(n int) (memory []byte, unmap func()) {
	d.t.Helper()
	memory, err := unix.Mmap(d.fd, 0, n, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Check(d.t, err)
	unmap = sync.OnceFunc(func() { _ = unix.Munmap(memory) })
	d.t.Cleanup(unmap)
	return memory, unmap
}

func lstatPath(t *testing.T, path string) (st unix.Stat_t) {
	t.Helper()
	rig.Check(t, unix.Lstat(path, &st))
	return st
}

func putContent(t *testing.T, path string, content []byte) {
	t.Helper()
	rig.Check(t, os.WriteFile(path, content, 0o644))
}

func expectContent(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	rig.Check(t, err)
	if err := rig.Differ(got, want); err != nil {
		t.Fatalf("%s: %v", path, err)
	}
}

func expectErrno(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("%s: got %v, want %v", what, err, want)
	}
}

func expectSame[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// errorOf drops the first result of a call.
func errorOf[V any](_ V, err error) error { return err }
