package shared

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func clientOf(t *testing.T) (*Region, int) {
	t.Helper()
	r, err := NewRegion("test", 1<<20)
	if err == nil {
		err = r.Grow(1 << 20)
	}
	if err != nil {
		t.Fatal(err)
	}
	fd, err := r.Open()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close(); unix.Close(fd) })
	for i := range r.Bytes() {
		r.Bytes()[i] = 'x'
	}
	return r, fd
}

func TestAClientCannotOpenARegionForWriting(t *testing.T) {
	_, fd := clientOf(t)
	want := unix.EACCES
	if os.Geteuid() == 0 {
		want = unix.EROFS
		if err := unix.Fchmod(fd, 0o666); !errors.Is(err, want) {
			t.Errorf("chmod: %v, want %v", err, want)
		}
	}
	if _, err := Reopen(fd, unix.O_RDWR); !errors.Is(err, want) {
		t.Errorf("open: %v, want %v", err, want)
	}
}

func TestCloseFreesWhatAClientStillHolds(t *testing.T) {
	r, fd := clientOf(t)
	r.Close()
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil || st.Blocks != 0 || st.Size != 1<<20 {
		t.Errorf("%d blocks and %d bytes are left (%v), want no block and the whole size", st.Blocks, st.Size, err)
	}
}

func TestADetachedRegionCanBeAdopted(t *testing.T) {
	r, readOnly := clientOf(t)
	writable, _ := r.Descriptors()
	writable, _ = unix.Dup(writable)
	readOnly, _ = unix.Dup(readOnly)
	r.Detach()
	next, err := AdoptRegion(writable, readOnly, 2<<20)
	if err != nil {
		t.Fatal(err)
	}
	defer next.Close()
	if err := next.Grow(4096); err != nil || next.Bytes()[1<<20-1] != 'x' {
		t.Errorf("the last byte is %q (%v)", next.Bytes()[1<<20-1], err)
	}
}
