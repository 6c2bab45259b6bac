package cache_test

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/cache"
)

// fileStore keeps a file's pages in an ordinary file.
type fileStore struct{ file *os.File }

func (s fileStore) fd() int { return int(s.file.Fd()) }

func (s fileStore) ReadAt(bufs [][]byte, off int64) (int, error) {
	return unix.Preadv(s.fd(), bufs, off)
}

func (s fileStore) WriteAt(bufs [][]byte, off int64) (int, error) {
	return unix.Pwritev(s.fd(), bufs, off)
}

func (s fileStore) Reserve(off, n int64) error {
	return s.Allocate(unix.FALLOC_FL_KEEP_SIZE, off, n)
}

func (s fileStore) Allocate(mode uint32, off, n int64) error {
	return unix.Fallocate(s.fd(), mode, off, n)
}

func (s fileStore) Truncate(size int64) error { return s.file.Truncate(size) }
func (s fileStore) Sync(bool) error           { return s.file.Sync() }

// pinHead keeps the first pages of a file in the pool.
func pinHead(f *cache.File) error {
	head := cache.Span{End: 8192}
	if err := f.SetRanges([]cache.Range{{Span: head, Kind: cache.RangePin}}); err != nil {
		return err
	}
	return f.Load(context.Background(), head)
}

func describe(c cache.Counters) string {
	return fmt.Sprintf("pinned %d, hits %d, misses %d", c.PinnedPages, c.Hits, c.Misses)
}

func cacheOneFile() error {
	const size = 1 << 20
	file, err := os.CreateTemp("", "table")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := file.Truncate(size); err != nil {
		return err
	}

	pool, err := cache.New(cache.Config{Size: 16 << 20})
	if err != nil {
		return err
	}
	defer pool.Close()
	f := pool.Add(1, fileStore{file}, size)
	if err := errors.Join(f.SetHints(cache.Hints{Priority: cache.PriorityHigh}), pinHead(f)); err != nil {
		return err
	}
	f.Advise(cache.AdviceRandom, cache.Span{End: size})

	page := make([]byte, 4096)
	for _, off := range []int64{0, size / 2, size / 2} {
		if _, err := f.ReadAt(page, off, 0); err != nil {
			return err
		}
	}
	fmt.Println(describe(f.Counters()))
	return f.Sync(false)
}

// A program can use the pool without a mount, over a Store of its own.
func Example() {
	if err := cacheOneFile(); err != nil {
		fmt.Println(err)
	}
	// Output: pinned 2, hits 2, misses 1
}
