package trace

import (
	"bytes"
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

// csv reads the lines below a header.
type csv struct {
	lines     *lines
	files     *fileTable
	separator byte
	width     int
	position  [columnCount]int
}

func named(column string) func(field []byte) bool {
	return func(field []byte) bool { return strings.EqualFold(string(bytes.TrimSpace(field)), column) }
}

// headerSeparator returns the separator with which a line names every column.
func headerSeparator(line, candidates []byte) (separator byte, ok bool) {
	for _, separator := range candidates {
		fields := looseFields(line, separator)
		absent := func(column string) bool { return !slices.ContainsFunc(fields, named(column)) }
		if !slices.ContainsFunc(strings.Split(header, ","), absent) {
			return separator, true
		}
	}
	return 0, false
}

// newCSV reads the header, which is the next line.
func newCSV(r *Reader, separator byte) (*csv, error) {
	line, err := r.lines.next()
	if err != nil {
		return nil, err
	}
	fields, err := r.lines.split(line, separator)
	if err != nil {
		return nil, err
	}
	c := &csv{lines: r.lines, files: &r.files, separator: separator, width: len(fields)}
	for column, name := range strings.Split(header, ",") {
		i := slices.IndexFunc(fields, named(name))
		if i < 0 {
			return nil, fmt.Errorf("the header has no column named %q; is the whole line in quotes?", name)
		}
		if slices.ContainsFunc(fields[i+1:], named(name)) {
			return nil, fmt.Errorf("the header has two columns named %q", name)
		}
		c.position[column] = i
	}
	return c, nil
}

func (c *csv) parse(requests []Request, line []byte) ([]Request, error) {
	fields, err := c.lines.split(line, c.separator)
	if err != nil || allEmpty(fields) {
		return requests, err
	}
	if len(fields) < c.width || !allEmpty(fields[c.width:]) {
		return requests, fmt.Errorf("%d fields, but the header has %d", len(fields), c.width)
	}
	at := &c.position
	pid, err := parseNumber("pid", fields[at[pidColumn]], math.MaxUint32)
	if err != nil {
		if named("pid")(fields[at[pidColumn]]) && named("op")(fields[at[opColumn]]) {
			return requests, nil // the header again, in traces joined by cat
		}
		return requests, err
	}
	request, err := parseRequest(fields[at[opColumn]], fields[at[offsetColumn]], fields[at[lengthColumn]])
	if err != nil {
		return requests, err
	}
	request.Stream = uint32(pid)
	return c.files.appendRequest(requests, fields[at[fileColumn]], request)
}

func allEmpty(fields [][]byte) bool {
	return !slices.ContainsFunc(fields, func(field []byte) bool { return len(field) > 0 })
}
