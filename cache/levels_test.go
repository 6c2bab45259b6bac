package cache

import (
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

const indexPageSize = 8192

// indexPage is a page of a PostgreSQL B-tree index.
func indexPage(height, children int, root bool) []byte {
	page := make([]byte, indexPageSize)
	for i, field := range []int{24 + 4*children, 8000, indexPageSize - 16, indexPageSize | 4} {
		binary.NativeEndian.PutUint16(page[12+2*i:], uint16(field))
	}
	var flags uint16
	if height == 0 {
		flags |= 1
	}
	if root {
		flags |= 2
	}
	binary.NativeEndian.PutUint32(page[indexPageSize-8:], uint32(height))
	binary.NativeEndian.PutUint16(page[indexPageSize-4:], flags)
	return page
}

// writeOnlyStore suits tests that evict nothing which they read again.
type writeOnlyStore struct{ Store }

func (writeOnlyStore) Reserve(_, _ int64) error { return nil }
func (writeOnlyStore) Truncate(int64) error     { return nil }
func (writeOnlyStore) Sync(bool) error          { return nil }
func (writeOnlyStore) WriteAt(bufs [][]byte, _ int64) (n int, _ error) {
	for _, buf := range bufs {
		n += len(buf)
	}
	return n, nil
}

type treeFile struct {
	*File
	t *testing.T
}

func newTreeFile(t *testing.T, pageSize int) treeFile {
	pool, err := New(Config{Size: 8 << 20, PageSize: pageSize, Policy: "level", Compress: "off", WriteThrough: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return treeFile{pool.Add(1, writeOnlyStore{}, 0), t}
}

func (f treeFile) put(number int, page []byte) {
	if _, err := f.WriteAt(page, int64(number)*indexPageSize, 0); err != nil {
		f.t.Fatal(err)
	}
}

func (f treeFile) drop(number int64) {
	f.Advise(hint.DontNeed, hint.Span{Start: number * indexPageSize, End: number*indexPageSize + 1})
}

func (f treeFile) levelOf(number int64) uint8 {
	p := f.pool
	defer p.lock().Unlock()
	return p.table.At(p.table.Find(f.index, ((number+1)*indexPageSize-1)>>p.pageShift)).Level
}

func (f treeFile) wantTree(levels, resident int) {
	f.t.Helper()
	if tree := f.Stats().Tree; tree == nil || tree.Levels != levels || tree.ResidentLevels != resident {
		f.t.Errorf("the tree is %+v, want %d levels, %d of them resident", tree, levels, resident)
	}
}

func TestResidentPagesFollowAGrowingTree(t *testing.T) {
	for _, pageSize := range []int{4096, 8192, 16384} {
		t.Run(fmt.Sprint(pageSize), func(t *testing.T) {
			f := newTreeFile(t, pageSize)
			const leaves = 100
			f.put(0, indexPage(1, leaves, true))
			for number := 1; number <= leaves; number++ {
				f.put(number, indexPage(0, 9, false))
			}
			if root, leaf := f.levelOf(0), f.levelOf(leaves/2); root != 1 || leaf != 2 {
				t.Errorf("the root has level %d and a leaf %d, want 1 and 2", root, leaf)
			}
			f.wantTree(2, 2)

			f.put(leaves+1, indexPage(2, 1, true))
			for range 2 * leaves / relabelStep {
				f.put(0, indexPage(1, leaves, false))
			}
			if old, leaf := f.levelOf(0), f.levelOf(leaves/2); old != 2 || leaf != 3 {
				t.Errorf("the old root has level %d and a leaf %d, want 2 and 3", old, leaf)
			}
			for resident, number := range []int64{leaves / 2, 0, leaves + 1} {
				f.wantTree(3, 3-resident)
				f.drop(number)
			}
			f.wantTree(3, 0)

			if err := f.Truncate(0); err != nil || f.Stats().Tree != nil {
				t.Errorf("after truncation (%v) the tree is %+v", err, f.Stats().Tree)
			}
		})
	}
}

func TestLeavesAreResidentWithoutTheRestOfTheFile(t *testing.T) {
	f := newTreeFile(t, 4096)
	f.put(0, indexPage(1, 2, true))
	f.put(1, indexPage(0, 9, false))
	f.wantTree(2, 2) // all that there is of the file
	f.put(9, make([]byte, indexPageSize))
	f.wantTree(2, 1)
	f.put(2, indexPage(0, 9, false))
	f.wantTree(2, 2)
}

func TestRangeHintsOutlineATree(t *testing.T) {
	f := newTreeFile(t, 4096)
	f.put(0, make([]byte, 16*indexPageSize))
	if tree := f.Stats().Tree; tree != nil {
		t.Errorf("a plain file has the tree %+v", tree)
	}
	var levels []hint.Range
	for level := range uint8(4) {
		span := hint.Span{Start: (1<<level - 1) * indexPageSize, End: (2<<level - 1) * indexPageSize}
		levels = append(levels, hint.Range{Span: span, Kind: hint.SetLevel, Level: level + 1})
	}
	if err := f.SetRanges(levels); err != nil {
		t.Fatal(err)
	}
	f.wantTree(4, 4)
	f.drop(4)
	update := report.Interval{Best: 0, Worst: 4} // all leaves are resident
	want := report.Tree{Levels: 4, ResidentLevels: 2, Lookup: report.Interval{Best: 0, Worst: 2}, Insert: update, Delete: update}
	want.ExpectedLookup = 2.0 / 32 // one page of the mount is missing
	if got := *f.Stats().Tree; got != want {
		t.Errorf("the tree is %+v, want %+v", got, want)
	}
}
