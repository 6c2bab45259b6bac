package btree

import (
	"bytes"
	"encoding/binary"
)

// Offsets in the headers of a file page, a tablespace and an index page, which
// MySQL and MariaDB share (fil0fil.h, fsp0fsp.h, page0page.h).
const (
	innoNumber, innoPrev, innoNext, innoType, innoSpace = 4, 8, 12, 24, 34

	innoHeaderSpace, innoHeaderFlags = 38, 54

	innoSlots, innoHeapRecords, innoRecords, innoLevel, innoIndex = 38, 42, 54, 64, 66
	// innoLeafSegment is set on a root only.
	innoLeafSegment = 82
	// Where the lowest record lies, in the compact and the redundant row formats.
	innoCompactInfimum, innoRedundantInfimum = 99, 101

	innoNoPage = 1<<32 - 1
)

// Page types.
const (
	innoSpaceHeader = 8
	innoInstantRoot = 18 // MariaDB, after an instant ALTER TABLE
	innoIndexPage   = 17855
)

var big = binary.BigEndian

func innodbLayout(head []byte, off int64) (layout, bool) {
	number, kind := int64(big.Uint32(head[innoNumber:])), big.Uint16(head[innoType:])
	found := layout{format: innodb}
	switch {
	case off == 0 && number == 0 && kind == innoSpaceHeader && big.Uint32(head[innoSpace:]) == big.Uint32(head[innoHeaderSpace:]):
		found.pageSize = innodbPageSize(big.Uint32(head[innoHeaderFlags:]))
	case kind == innoIndexPage && number > 0 && off%number == 0 && hasInfimum(head):
		found.pageSize = off / number
	}
	return found, validPageSize(found.pageSize)
}

func hasInfimum(head []byte) bool {
	word := []byte("infimum")
	return bytes.HasPrefix(head[innoCompactInfimum:], word) || bytes.HasPrefix(head[innoRedundantInfimum:], word)
}

// innodbPageSize reads a tablespace's flags, which give sizes as shifts of 512.
func innodbPageSize(flags uint32) int64 {
	const fullCRC32 = 1 << 4 // marks MariaDB's own layout of the flags
	switch compressed, plain := flags>>1&0xf, flags>>6&0xf; {
	case flags&fullCRC32 != 0:
		return 512 << (flags & 0xf)
	case compressed != 0:
		return 512 << compressed
	case plain != 0:
		return 512 << plain
	}
	return 16 << 10
}

// innodbPage passes over the copies in a doublewrite buffer, as their number is
// not that of their place.
func innodbPage(head []byte, number uint32) rankedPage {
	kind, height, records := big.Uint16(head[innoType:]), big.Uint16(head[innoLevel:]), big.Uint16(head[innoRecords:])
	const compactFlag, boundaryRecords = 1 << 15, 2
	heap := int(big.Uint16(head[innoHeapRecords:]) &^ compactFlag)
	if kind != innoIndexPage && kind != innoInstantRoot || big.Uint32(head[innoNumber:]) != number ||
		height >= maxLevels || int(records)+boundaryRecords > heap || int(big.Uint16(head[innoSlots:])) > heap {
		return rankedPage{}
	}
	page := rankedPage{role: member, tree: treeID(big.Uint64(head[innoIndex:])), height: uint8(height), children: records}
	if big.Uint32(head[innoPrev:]) == innoNoPage && big.Uint32(head[innoNext:]) == innoNoPage && big.Uint16(head[innoLeafSegment:]) != 0 {
		page.role = root
	}
	return page
}
