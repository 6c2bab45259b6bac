package cache

import "github.com/dbcachefs/dbcachefs/internal/hint"

// geometry turns bytes into pages.
type geometry struct {
	pageSize  int
	pageShift uint
}

func (g geometry) offsetOf(page int64) int64 { return page << g.pageShift }

func (g geometry) spanOf(page int64) hint.Span {
	return hint.Span{Start: g.offsetOf(page), End: g.offsetOf(page + 1)}
}

// pagesIn is the number of pages that a file of this size has.
func (g geometry) pagesIn(size int64) int64 { return (size-1)>>g.pageShift + 1 }

// pagesOf returns the pages [first, end) that a span touches.
func (g geometry) pagesOf(span hint.Span) (first, end int64) {
	if span.End <= span.Start {
		return 0, 0
	}
	return span.Start >> g.pageShift, g.pagesIn(span.End)
}

// within returns the part of a page that lies in a span.
func (g geometry) within(page int64, span hint.Span) (from, to int) {
	start := g.offsetOf(page)
	return int(max(span.Start-start, 0)), int(min(span.End-start, int64(g.pageSize)))
}

// blocksTouching is the dirty mask for the bytes [from, to) of a page.
func blocksTouching(from, to int) uint16 {
	return blockMask(from/blockSize, (to+blockSize-1)/blockSize)
}

func blockMask(first, end int) uint16 {
	if end <= first {
		return 0
	}
	return uint16(1<<end - 1<<first)
}
