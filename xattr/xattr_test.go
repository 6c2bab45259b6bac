package xattr_test

import (
	"errors"
	"log"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/xattr"
)

func Example() {
	const index = "/srv/db/orders.idx"
	err := errors.Join(
		xattr.SetPriority(index, xattr.High),
		xattr.SetRanges(index,
			xattr.Span{Length: 8192}.Pin(),
			xattr.Span{Offset: 8192, Length: 1 << 20}.Level(2, true)),
		xattr.Advise(index, xattr.WillNeed, xattr.Span{}),
	)
	if err != nil {
		log.Fatal(err)
	}
}

func TestHelpersWriteTheDocumentedText(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	span := xattr.Span{Offset: 1, Length: 2}
	err := errors.Join(
		xattr.SetPriority(path, xattr.Low), xattr.SetPolicy(path, "mru"), xattr.SetPin(path, true),
		xattr.SetCache(path, xattr.CacheOff), xattr.SetWeight(path, 3), xattr.Advise(path, xattr.NoReuse, span),
		xattr.SetRanges(path, span.Priority(9), span.Level(1, true), span.Level(2, false), span.Pin(), span.Clear()),
	)
	if errors.Is(err, unix.ENOTSUP) {
		t.Skip("the temporary directory has no extended attributes")
	} else if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"priority": "64", "policy": "mru", "pin": "1", "cache": "off", "weight": "3", "advice": "noreuse 1 2",
		"range": "1 2 priority=9\n1 2 level=1 useful\n1 2 level=2 useless\n1 2 pin\n1 2 clear\n",
	} {
		value := make([]byte, 256)
		n, err := unix.Getxattr(path, "user.dbcachefs."+name, value)
		if got := string(value[:max(n, 0)]); got != want {
			t.Errorf("%s is %q, %v; want %q", name, got, err, want)
		}
	}
	if first, second := xattr.Remove(path, xattr.Pin), xattr.Remove(path, xattr.Pin); first != nil || !errors.Is(second, unix.ENODATA) {
		t.Errorf("removing a hint twice gives %v and %v, want nil and ENODATA", first, second)
	}
}
