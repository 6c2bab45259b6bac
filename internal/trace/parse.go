package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

// header is the first line of a request trace, and the format's version.
const header = "pid,op,file,offset,length"

const (
	pidColumn = iota
	opColumn
	fileColumn
	offsetColumn
	lengthColumn
	columnCount
)

// layout is what a header says about the lines below it.
type layout struct {
	separator byte
	width     int
	position  [columnCount]int
}

func parseHeader(l *lines, line []byte) (*layout, error) {
	found := excerpt(bytes.TrimSpace(line))
	wrong := fmt.Errorf("want the header %q or a page number, found %s", header, found)
	at := bytes.IndexAny(line, ",;\t|")
	if at < 0 {
		return nil, wrong
	}
	result := &layout{separator: line[at]}
	fields, err := l.split(line, result.separator)
	if err != nil {
		return nil, wrong
	}
	result.width = len(fields)
	for column, name := range strings.Split(header, ",") {
		named := func(field []byte) bool { return strings.EqualFold(string(bytes.TrimSpace(field)), name) }
		i := slices.IndexFunc(fields, named)
		if i < 0 {
			return nil, wrong
		}
		if slices.ContainsFunc(fields[i+1:], named) {
			return nil, fmt.Errorf("the header has two columns named %q", name)
		}
		result.position[column] = i
	}
	return result, nil
}

// parseRecord parses a line of a request trace; ok is false if it holds none.
func (r *Reader) parseRecord(line []byte) (request Request, ok bool, err error) {
	fields, err := r.lines.split(line, r.layout.separator)
	if err != nil || allEmpty(fields) {
		return request, false, err
	}
	if width := r.layout.width; len(fields) < width || !allEmpty(fields[width:]) {
		return request, false, fmt.Errorf("%d fields, but the header has %d", len(fields), width)
	}
	at := &r.layout.position
	pid, err := parseNumber("pid", fields[at[pidColumn]], math.MaxUint32)
	if err != nil {
		if bytes.EqualFold(fields[at[pidColumn]], []byte("pid")) && bytes.EqualFold(fields[at[opColumn]], []byte("op")) {
			return request, false, nil // the header again, in traces joined by cat
		}
		return request, false, err
	}
	request.Stream = uint32(pid)
	if request.Write, err = parseOp(fields[at[opColumn]]); err != nil {
		return request, false, err
	}
	if request.Offset, err = parseNumber("offset", fields[at[offsetColumn]], MaxOffset); err != nil {
		return request, false, err
	}
	if request.Length, err = parseNumber("length", fields[at[lengthColumn]], MaxLength); err != nil {
		return request, false, err
	}
	request.File, err = r.fileIndex(fields[at[fileColumn]])
	// A request for no bytes touches no page.
	return request, request.Length > 0, err
}

func allEmpty(fields [][]byte) bool {
	return !slices.ContainsFunc(fields, func(field []byte) bool { return len(field) > 0 })
}

func parseOp(field []byte) (write bool, err error) {
	switch {
	case string(field) == "read":
		return false, nil
	case bytes.EqualFold(field, []byte("write")):
		return true, nil
	case bytes.EqualFold(field, []byte("read")):
		return false, nil
	}
	return false, fmt.Errorf("op %s is neither read nor write", excerpt(field))
}

func (r *Reader) fileIndex(name []byte) (int32, error) {
	if i, ok := r.index[string(name)]; ok {
		return i, nil
	}
	if len(name) == 0 {
		return 0, errors.New("the file name is empty")
	}
	if len(r.names) == MaxFiles {
		return 0, fmt.Errorf("more than the limit of %d files", MaxFiles)
	}
	i := int32(len(r.names))
	r.names = append(r.names, string(name))
	r.index[r.names[i]] = i
	return i, nil
}

func isPageLine(text []byte) bool {
	return string(text) == "*" || len(bytes.TrimLeft(text, "0123456789")) == 0
}

// parsePage parses a line of a trace of page numbers; ok is false for a marker.
func (r *Reader) parsePage(text []byte) (request Request, ok bool, err error) {
	if string(text) == "*" {
		return request, false, nil
	}
	page, err := parseNumber("page", text, MaxOffset/r.pageSize)
	return Request{Offset: page * r.pageSize, Length: r.pageSize}, err == nil, err
}

func parseNumber(what string, text []byte, limit int64) (int64, error) {
	if len(text) == 0 {
		return 0, fmt.Errorf("%s is empty", what)
	}
	var n uint64
	for _, c := range text {
		if c < '0' || c > '9' {
			return 0, fmt.Errorf("%s %s is not a whole number in plain digits", what, excerpt(text))
		}
		if n > math.MaxInt64/10 {
			n = math.MaxUint64 // above any limit, and it stays there
		} else {
			n = n*10 + uint64(c-'0')
		}
	}
	if n > uint64(limit) {
		return 0, fmt.Errorf("%s %s is above the limit of %d", what, excerpt(text), limit)
	}
	return int64(n), nil
}
