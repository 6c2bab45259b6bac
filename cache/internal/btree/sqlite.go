package btree

import (
	"bytes"
	"iter"
)

// This file reads pages as https://www.sqlite.org/fileformat2.html describes
// them. SQLite counts pages from 1, and this package from 0.

const (
	sqliteMagic                                       = "SQLite format 3\x00"
	sqlitePageSize, sqliteReserved, sqliteLargestRoot = 16, 20, 52
	sqliteFileHeaderSize                              = 100

	sqliteCells, sqliteContent, sqliteLastChild    = 3, 5, 8
	sqliteLeafHeaderSize, sqliteInteriorHeaderSize = 8, 12
)

// Page types.
const (
	sqliteIndexInterior = 2
	sqliteTableInterior = 5
	sqliteIndexLeaf     = 10
	sqliteTableLeaf     = 13
)

func sqliteLayout(head []byte) (layout, bool) {
	if !bytes.HasPrefix(head, []byte(sqliteMagic)) {
		return layout{}, false
	}
	found := layout{format: sqlite, pageSize: int64(big.Uint16(head[sqlitePageSize:]))}
	if found.pageSize == 1 {
		found.pageSize = maxPageSize
	}
	if big.Uint32(head[sqliteLargestRoot:]) != 0 { // auto_vacuum is on
		const entrySize = 5
		found.mapStride = uint32(found.pageSize-int64(head[sqliteReserved]))/entrySize + 1
	}
	return found, validPageSize(found.pageSize)
}

// sqlitePage is the header of a B-tree page.
type sqlitePage struct {
	interior  bool
	cells     int
	pointers  int // where the array of cell pointers starts
	lastChild uint32
}

func (l layout) sqlitePage(number uint32, head []byte) (page sqlitePage, ok bool) {
	if l.mapStride != 0 && number%l.mapStride == 1 {
		return page, false // a pointer map starts with the same bytes as an interior page
	}
	if number == 0 {
		head, page.pointers = head[sqliteFileHeaderSize:], sqliteFileHeaderSize
	}
	switch head[0] {
	case sqliteIndexInterior, sqliteTableInterior:
		page.interior, page.lastChild = true, big.Uint32(head[sqliteLastChild:])
		page.pointers += sqliteInteriorHeaderSize
	case sqliteIndexLeaf, sqliteTableLeaf:
		page.pointers += sqliteLeafHeaderSize
	default:
		return page, false
	}
	page.cells = int(big.Uint16(head[sqliteCells:]))
	content := int(big.Uint16(head[sqliteContent:])-1) + 1 // 0 stands for 65536
	return page, page.pointers+2*page.cells <= content && content <= int(l.pageSize)
}

// eachCell yields the bytes from each cell's start to the page's end.
func (p sqlitePage) eachCell(data []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i := range p.cells {
			at := int(big.Uint16(data[p.pointers+2*i:]))
			if at+4 <= len(data) && !yield(data[at:]) {
				return
			}
		}
	}
}

// schemaRoot returns the fourth column, rootpage, of a row of sqlite_schema.
// It is 0 for a view or trigger, and if the cell makes no sense.
func schemaRoot(cell []byte) uint32 {
	_, cell = cutVarint(cell) // the size of the row
	_, row := cutVarint(cell) // its rowid
	at, types := cutVarint(row)
	for range 3 { // type, name and tbl_name are text
		var kind uint64
		if kind, types = cutVarint(types); kind < 13 || kind > 2*maxPageSize {
			return 0
		}
		at += (kind - 13) / 2
	}
	width, _ := cutVarint(types) // the types 1 to 4 are integers of that many bytes
	if width > 4 || at > maxPageSize || at+width > uint64(len(row)) {
		return 0
	}
	var number uint32
	for _, b := range row[at : at+width] {
		number = number<<8 | uint32(b)
	}
	return number
}

func cutVarint(data []byte) (value uint64, rest []byte) {
	for i, b := range data {
		if i == 8 {
			return value<<8 | uint64(b), data[i+1:]
		}
		if value = value<<7 | uint64(b&0x7f); b < 0x80 {
			return value, data[i+1:]
		}
	}
	return 0, nil
}
