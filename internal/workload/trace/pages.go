package trace

import (
	"bytes"
	"regexp"
)

// pagesName is the one file of a trace of page numbers.
const pagesName = "pages"

// pagesTitle is a column's name, or a line of words.
var pagesTitle = regexp.MustCompile(`^"?\pL{2}[^,;\t|]*$`)

// pages reads one page number a line. A * is a marker, which means nothing here.
type pages struct{ size int64 }

func isPageLine(line []byte) bool {
	text := pageField(line)
	return string(text) == "*" || isNumber(text)
}

func pageField(line []byte) []byte { return bytes.Trim(bytes.TrimSpace(line), `"`) }

func (p pages) parse(requests []Request, line []byte) ([]Request, error) {
	text := pageField(line)
	if string(text) == "*" || len(text) == 0 {
		return requests, nil
	}
	page, err := parseNumber("page", text, MaxOffset/p.size)
	if err != nil {
		return requests, err
	}
	return append(requests, Request{Offset: page * p.size, Length: p.size}), nil
}
