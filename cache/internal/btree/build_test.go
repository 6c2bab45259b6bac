package btree

// file is a Source that holds a whole file, but for the hidden cache pages.
type file struct {
	data   []byte
	hidden map[int64]bool
}

const cachePage = 4096

func (f *file) Bytes(off int64) []byte {
	end := (off/cachePage + 1) * cachePage
	if off >= int64(len(f.data)) || f.hidden[off/cachePage] {
		return nil
	}
	f.page(int(off/cachePage), cachePage)
	return f.data[off:end:end]
}

// page returns a database page to fill in, growing the file as needed.
func (f *file) page(number, size int) []byte {
	if short := (number+1)*size - len(f.data); short > 0 {
		f.data = append(f.data, make([]byte, short)...)
	}
	return f.data[number*size:][:size]
}

// putSQLite writes a page of 4 KiB with the given cells. Pages count from 0.
func (f *file) putSQLite(number int, kind byte, lastChild int, cells ...[]byte) {
	page := f.page(number, cachePage)
	clear(page)
	head := page
	if number == 0 {
		copy(page, sqliteMagic+"\x10\x00")
		head = page[100:]
	}
	head[0] = kind
	big.PutUint16(head[3:], uint16(len(cells)))
	pointers, content := head[8:], len(page)
	if lastChild != 0 {
		big.PutUint32(head[8:], uint32(lastChild+1))
		pointers = head[12:]
	}
	for i, cell := range cells {
		content -= len(cell)
		copy(page[content:], cell)
		big.PutUint16(pointers[2*i:], uint16(content))
	}
	big.PutUint16(head[5:], uint16(content))
}

func (f *file) putSchema(roots ...int) {
	var rows [][]byte
	for i, root := range roots {
		rows = append(rows, append([]byte{13, byte(i + 1), 5, 23, 15, 15, 1}, "tablett"+string(rune(root+1))...))
	}
	f.putSQLite(0, sqliteTableLeaf, 0, rows...)
}

// putNode writes a SQLite page, which is a leaf if it has no children.
func (f *file) putNode(number int, children ...int) {
	if len(children) == 0 {
		f.putSQLite(number, sqliteTableLeaf, 0)
		return
	}
	var cells [][]byte
	for _, child := range children[:len(children)-1] {
		cells = append(cells, append(big.AppendUint32(nil, uint32(child+1)), 1))
	}
	f.putSQLite(number, sqliteTableInterior, children[len(children)-1], cells...)
}

const postgresSize = 8192

func (f *file) putPostgres(number, height, items int, flags uint16) []byte {
	page := f.page(number, postgresSize)
	for i, field := range []int{24 + 4*items, 8000, postgresSize - 16, postgresSize | 4} {
		native.PutUint16(page[12+2*i:], uint16(field))
	}
	if height == 0 {
		flags |= pgLeaf
	}
	native.PutUint32(page[postgresSize-8:], uint32(height))
	native.PutUint16(page[postgresSize-4:], flags)
	return page
}

const innodbSize = 16384

func (f *file) putInnoDB(number, index, height, records int, isRoot bool) []byte {
	page := f.page(number, innodbSize)
	big.PutUint32(page[4:], uint32(number))
	big.PutUint16(page[24:], 17855)
	big.PutUint16(page[38:], 2)
	big.PutUint16(page[42:], 0x8000|uint16(records+2))
	big.PutUint16(page[54:], uint16(records))
	big.PutUint16(page[64:], uint16(height))
	big.PutUint64(page[66:], uint64(index))
	copy(page[99:], "infimum")
	if isRoot {
		big.PutUint64(page[8:], 1<<64-1)
		big.PutUint16(page[82:], 242)
	}
	return page
}

// sqliteTree has the root 1, the interior pages 2 and 3, and the leaves 4 to 7.
func sqliteTree() *file {
	f := new(file)
	f.putSchema(1)
	for number, children := range [][]int{{2, 3}, {4, 5}, {6, 7}, nil, nil, nil, nil} {
		f.putNode(number+1, children...)
	}
	return f
}

// postgresTree has the root 1 and the leaves 2 and 3, without the meta page.
func postgresTree() *file {
	f := new(file)
	f.putPostgres(1, 1, 2, pgRoot)
	f.putPostgres(2, 0, 9, 0)
	f.putPostgres(3, 0, 9, 0)
	return f
}

// innodbTrees has one tree of the pages 1 to 3, and one of page 4 alone.
func innodbTrees() *file {
	f := new(file)
	f.putInnoDB(1, 70, 1, 2, true)
	f.putInnoDB(2, 70, 0, 9, false)
	f.putInnoDB(3, 70, 0, 9, false)
	f.putInnoDB(4, 71, 0, 9, true)
	return f
}
