package btree

import "encoding/binary"

// Offsets in PageHeaderData (bufpage.h), and in BTMetaPageData and
// BTPageOpaqueData (nbtree.h). PostgreSQL writes them in the machine's byte order.
const (
	pgLower, pgUpper, pgSpecial, pgSizeAndVersion = 12, 14, 16, 18
	pgHeaderSize, pgItemSize, pgLayoutVersion     = 24, 4, 4

	pgMetaMagic, pgMetaLevel = 24, 36
	pgMagic                  = 0x053162

	pgNext, pgLevel, pgFlags, pgCycle = 4, 8, 12, 14
	pgOpaqueSize                      = 16
	// Hash and GiST pages end in a trailer of the same size, with a greater number here.
	pgMaxCycle = 0xff7f
)

// Bits of btpo_flags.
const (
	pgLeaf = 1 << iota
	pgRoot
	pgDeleted
	pgMeta
	pgHalfDead
)

// pgTree is the one tree of an index file.
const pgTree TreeID = 1

var native = binary.NativeEndian

func postgresLayout(source Source, head []byte, off int64) (layout, bool) {
	size := int64(native.Uint16(head[pgSizeAndVersion:]) &^ 0xff)
	if !validPageSize(size) || off%size != 0 {
		return layout{}, false
	}
	page, _ := postgresPage(source, head, off, size)
	return layout{format: postgres, pageSize: size}, page.role != outside
}

// postgresPage reports false if it needs the page's end, and that is not at hand.
func postgresPage(source Source, head []byte, off, size int64) (rankedPage, bool) {
	field := func(at int) int64 { return int64(native.Uint16(head[at:])) }
	lower, upper, special := field(pgLower), field(pgUpper), field(pgSpecial)
	if field(pgSizeAndVersion) != size|pgLayoutVersion || special != size-pgOpaqueSize ||
		lower < pgHeaderSize || lower > upper || upper > special {
		return rankedPage{}, true
	}
	if height := native.Uint32(head[pgMetaLevel:]); off == 0 && native.Uint32(head[pgMetaMagic:]) == pgMagic && height < maxLevels {
		return rankedPage{role: signpost, tree: pgTree, height: uint8(height)}, true
	}
	opaque := source.Bytes(off + special)
	if len(opaque) < pgOpaqueSize {
		return rankedPage{}, false
	}
	height, flags := native.Uint32(opaque[pgLevel:]), native.Uint16(opaque[pgFlags:])
	if native.Uint16(opaque[pgCycle:]) > pgMaxCycle || flags&(pgDeleted|pgMeta|pgHalfDead) != 0 ||
		height >= maxLevels || (height == 0) != (flags&pgLeaf != 0) {
		return rankedPage{}, true
	}
	page := rankedPage{role: member, tree: pgTree, height: uint8(height), children: uint16((lower - pgHeaderSize) / pgItemSize)}
	if native.Uint32(opaque[pgNext:]) != 0 && page.children > 0 {
		page.children-- // the first item is the page's upper bound, and leads nowhere
	}
	if flags&pgRoot != 0 {
		page.role = root
	}
	return page, true
}
