package btree

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func recognize(t testing.TB, f *file, off int64) *Forest {
	t.Helper()
	forest := NewMemory(0).Recognize(f, off)
	if forest == nil {
		t.Fatal("the file was not recognised")
	}
	return forest
}

func learn(forest *Forest, numbers ...int) {
	for _, number := range numbers {
		forest.Learn(int64(number) * forest.PageSize())
	}
}

// wantLevels checks the levels of the pages from 0 on.
func wantLevels(t *testing.T, forest *Forest, want ...uint8) {
	t.Helper()
	got := make([]uint8, len(want))
	for number := range want {
		place, _ := forest.Place(int64(number) * forest.PageSize())
		got[number] = place.Level
	}
	if !slices.Equal(got, want) {
		t.Errorf("levels are %v, want %v", got, want)
	}
}

func TestLevelsDoNotDependOnTheOrderOfReads(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		for _, c := range []struct {
			file   *file
			start  int64
			levels []uint8
		}{
			{sqliteTree(), 0, []uint8{1, 1, 2, 2, 3, 3, 3, 3}},
			{postgresTree(), 2 * postgresSize, []uint8{0, 1, 2, 2}},
			{innodbTrees(), 3 * innodbSize, []uint8{0, 1, 2, 2, 1}},
		} {
			forest := recognize(t, c.file, c.start)
			given := map[int]Place{}
			for _, number := range random.Perm(len(c.levels)) {
				given[number], _ = forest.Learn(int64(number) * forest.PageSize())
				if forest.Reshaped() {
					for earlier := range given {
						given[earlier], _ = forest.Place(int64(earlier) * forest.PageSize())
					}
				}
			}
			for number, place := range given {
				if place.Level != c.levels[number] {
					t.Fatalf("format %d: page %d was left at level %d, want %d", forest.format, number, place.Level, c.levels[number])
				}
			}
		}
	}
}

func TestSQLiteTreeGrowsAndShrinks(t *testing.T) {
	f := sqliteTree()
	forest := recognize(t, f, 0)
	learn(forest, 0, 1, 2, 3, 4, 5, 6, 7)
	forest.Reshaped()
	learn(forest, 1, 2, 4)
	if forest.Reshaped() {
		t.Error("pages that were only read again reshaped the tree")
	}

	f.putNode(1, 8)
	f.putNode(8, 2, 3)
	learn(forest, 1, 8)
	if !forest.Reshaped() {
		t.Error("a new level went unnoticed")
	}
	wantLevels(t, forest, 1, 1, 3, 3, 4, 4, 4, 4, 2)

	f.putNode(1, 4, 5)
	learn(forest, 1)
	wantLevels(t, forest, 1, 1, 3, 3, 2, 2, 4, 4, 3) // the freed pages have guessed levels
	if shape, _ := forest.Tallest(func(int64) bool { return true }); shape.Levels != 2 {
		t.Errorf("the tree has %d levels, want 2", shape.Levels)
	}
}

func TestFreedSQLitePageKeepsNoChildren(t *testing.T) {
	f := sqliteTree()
	f.putNode(8, 2, 4)
	forest := recognize(t, f, 0)
	learn(forest, 0, 1, 2, 3, 8)
	wantLevels(t, forest, 1, 1, 2, 2, 3, 3, 3, 3)
}

func TestSQLiteCycleEnds(t *testing.T) {
	f := sqliteTree()
	f.putNode(8, 9)
	f.putNode(9, 8)
	forest := recognize(t, f, 0)
	learn(forest, 8, 9)
	if place, _ := forest.Place(8 * cachePage); place.Level != guessedLevels-1 {
		t.Errorf("a page in a cycle has level %d, want a guess", place.Level)
	}
}

func TestOtherPostgresPagesAreOutsideTheTree(t *testing.T) {
	f := postgresTree()
	f.putPostgres(4, 0, 0, pgDeleted)
	native.PutUint16(f.putPostgres(5, 0, 9, 0)[postgresSize-2:], 0xff80) // a hash index
	native.PutUint16(f.putPostgres(6, 0, 9, 0)[16:], postgresSize)       // a table
	forest := recognize(t, f, postgresSize)
	learn(forest, 1, 4, 5, 6)
	wantLevels(t, forest, 0, 1, 2, 2, 0, 0, 0)
	for number := int64(4); number <= 6; number++ {
		if NewMemory(0).Recognize(f, number*postgresSize) != nil {
			t.Errorf("page %d was taken for a B-tree's", number)
		}
	}
}

func TestHalfAPostgresPageSaysNothing(t *testing.T) {
	f := postgresTree()
	forest := recognize(t, f, postgresSize)
	f.hidden = map[int64]bool{3: true, 4: true}
	for _, number := range []int64{1, 2} {
		if _, ok := forest.Learn(number * postgresSize); ok {
			t.Errorf("page %d was placed", number)
		}
	}
}

func TestDoublewriteCopyIsOutsideTheTree(t *testing.T) {
	f := innodbTrees()
	copy(f.page(5, innodbSize), f.page(1, innodbSize))
	forest := recognize(t, f, innodbSize)
	learn(forest, 1, 4, 5)
	wantLevels(t, forest, 0, 1, 2, 2, 1, 0)
}

func TestTallestCountsCompleteLevels(t *testing.T) {
	forest := recognize(t, sqliteTree(), 0)
	learn(forest, 0, 1, 2, 3, 4)
	for missing, want := range map[int64][2]int{1: {0, 0}, 3: {1, 0}, 4: {2, 4}} {
		shape, ok := forest.Tallest(func(off int64) bool { return off != missing*cachePage })
		if !ok || shape.Levels != 3 || [2]int{shape.Resident, shape.Leaves} != want {
			t.Errorf("without page %d: %+v, want 3 levels and resident levels and leaves of %v", missing, shape, want)
		}
	}
}

func TestMemoryIsBoundedAndGivenBack(t *testing.T) {
	f := postgresTree()
	const room, pages = 10, 100
	forest := recognize(t, f, postgresSize)
	forest.memory.room = room
	f.putPostgres(1, 2, pages, pgRoot)
	for number := 1; number < pages; number++ {
		f.putPostgres(number+1, 1, 9, 0)
		learn(forest, number)
	}
	if held := len(forest.nodes) + len(forest.levels); held != room {
		t.Errorf("the forest holds %d records, want %d", held, room)
	}
	if _, kept := forest.nodes[1]; !kept {
		t.Error("the root was given up")
	}
	if forest.Close(); forest.memory.room != room {
		t.Errorf("room for %d records is left, want %d", forest.memory.room, room)
	}
}

// damage applies edits of three bytes: a page, a place near either of its ends,
// and a value. Mutating whole files would seldom hit a header.
func damage(f *file, size int, edits []byte) {
	for edit := range slices.Chunk(edits[:len(edits)/3*3], 3) {
		page := f.page(int(edit[0])%(len(f.data)/size), size)
		page[(size+int(edit[1])-64)%size] = edit[2]
	}
}

func survive(t *testing.T, f *file) {
	memory := NewMemory(0)
	room := memory.room
	for start := int64(0); start < int64(len(f.data)); start += cachePage {
		forest := memory.Recognize(f, start)
		if forest == nil {
			continue
		}
		for range 2 {
			for off := int64(0); off < int64(len(f.data)); off += forest.PageSize() {
				if place, _ := forest.Learn(off); place.Level > maxLevels {
					t.Fatalf("the page at %d has level %d", off, place.Level)
				}
			}
		}
		if shape, ok := forest.Tallest(func(int64) bool { return true }); ok && shape.Resident >= shape.Levels {
			t.Fatalf("impossible shape %+v", shape)
		}
		if forest.Close(); memory.room != room {
			t.Fatalf("room went from %d to %d", room, memory.room)
		}
	}
}

func surviveDamage(t *testing.T, edits []byte) {
	for size, f := range map[int]*file{cachePage: sqliteTree(), postgresSize: postgresTree(), innodbSize: innodbTrees()} {
		damage(f, size, edits)
		survive(t, f)
	}
}

func TestDamagedPagesAreSafe(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for round := range 1000 {
		edits := make([]byte, round)
		_, _ = random.Read(edits)
		surviveDamage(t, edits)
	}
}

func FuzzDamagedPages(f *testing.F) {
	f.Add([]byte{0, 80, 2, 1, 67, 255})
	f.Fuzz(surviveDamage)
}

func FuzzAnyBytes(f *testing.F) {
	f.Add([]byte(sqliteMagic + "\x02\x00"))
	f.Add(sqliteTree().data[:2*cachePage])
	f.Add(postgresTree().page(1, postgresSize))
	f.Add(innodbTrees().data[:innodbSize+128])
	f.Fuzz(func(t *testing.T, data []byte) { survive(t, &file{data: slices.Clone(data)}) })
}

func BenchmarkLearnSQLite(b *testing.B) {
	f := sqliteTree()
	children := make([]int, 400)
	for i := range children {
		children[i] = 8 + i
	}
	f.putNode(3, children...)
	forest := recognize(b, f, 0)
	learn(forest, 0, 1, 2, 3)
	for name, number := range map[string]int64{"leaf": 4, "interior": 3} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				forest.Learn(number * cachePage)
			}
		})
	}
}
