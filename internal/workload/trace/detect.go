package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
)

// maxTitleLines may stand above a trace, as in a sheet with a title and notes.
const maxTitleLines = 20

// A format turns the lines of a trace into requests.
type format interface {
	// parse appends the requests that begin on a line.
	parse(requests []Request, line []byte) ([]Request, error)
}

// separatorLine is how Excel is told a file's separator.
var separatorLine = regexp.MustCompile(`(?i)^"?sep=(.)`)

// detect tells the format from the first lines, and passes over a title.
func (r *Reader) detect() (format, error) {
	head := r.lines.head(maxTitleLines + 1)
	separators := []byte(",;\t|")
	for title, line := range head {
		if named := separatorLine.FindSubmatch(line); named != nil {
			separators = slices.Concat(named[1], separators)
			continue
		}
		if separator, ok := headerSeparator(line, separators); ok {
			if err := r.skipTitle(title, separator); err != nil {
				return nil, err
			}
			return newCSV(r, separator)
		}
		switch {
		case iologVersion(line) != "":
			return &iolog{files: &r.files}, r.skipTitle(title, ' ')
		case isStraceLine(line):
			return newStrace(&r.files), r.lines.skip(title)
		}
	}
	// Page numbers have no mark of their own, so only a line of words can be their title.
	title := 0
	if len(head) > 1 && pagesTitle.Match(head[0]) {
		title = 1
	}
	if len(head) > 0 && isPageLine(head[title]) {
		r.files.names = []string{pagesName}
		return pages{r.pageSize}, r.lines.skip(title)
	}
	line, err := r.lines.next()
	if errors.Is(err, io.EOF) {
		return nil, errEmpty
	} else if err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("want the header %q, a page number, strace's output or fio's iolog, found %s", header, excerpt(bytes.TrimSpace(line)))
}

// skipTitle refuses a title that is a request, as in a sheet that was sorted
// with its header.
func (r *Reader) skipTitle(lines int, separator byte) error {
	for range lines {
		line, err := r.lines.next()
		if err != nil {
			return err
		}
		hasOp, numbers := false, 0
		for _, field := range looseFields(line, separator) {
			_, opErr := parseOp(field)
			hasOp = hasOp || opErr == nil
			if isNumber(field) {
				numbers++
			}
		}
		if hasOp && numbers >= 2 {
			return errors.New("a request stands above the header")
		}
	}
	return nil
}

// looseFields splits one line without regard to separators within quotes.
func looseFields(line []byte, separator byte) [][]byte {
	fields := bytes.Split(line, []byte{separator})
	for i, field := range fields {
		fields[i] = bytes.TrimSpace(bytes.Trim(bytes.TrimSpace(field), `"`))
	}
	return fields
}
