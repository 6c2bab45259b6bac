package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
)

var errLongLine = fmt.Errorf("longer than the limit of %d bytes", MaxLine)

// lines splits text into lines and CSV fields. encoding/csv would not do: it
// has no bound on a record, and turns CRLF inside a quoted file name into LF.
type lines struct {
	in     *bufio.Reader
	start  []byte // the first bytes, valid until a line is read
	end    byte   // LF, or CR in a file that has no LF
	read   int    // lines read so far
	number int    // where the current record starts
	fields [][]byte
	joined []byte // backs the fields of a record that has quotes
}

func newLines(r io.Reader) (*lines, error) {
	l := &lines{in: bufio.NewReaderSize(r, MaxLine), end: '\n', number: 1}
	head, err := l.in.Peek(MaxLine)
	if err != nil && err != io.EOF {
		l.number += bytes.Count(head, []byte{'\n'})
		return l, err
	}
	if bytes.IndexByte(head, '\n') < 0 && bytes.IndexByte(head, '\r') >= 0 {
		l.end = '\r'
	}
	l.start = head
	return l, nil
}

// head returns up to n of the lines that next will return first.
func (l *lines) head(n int) (head [][]byte) {
	for line := range bytes.SplitSeq(l.start, []byte{l.end}) {
		if text := bytes.TrimSpace(line); len(text) > 0 && !isComment(text) && len(head) < n {
			head = append(head, bytes.Clone(text))
		}
	}
	return head
}

func (l *lines) skip(n int) (err error) {
	for ; n > 0 && err == nil; n-- {
		_, err = l.next()
	}
	return err
}

// raw returns the next line with its ending, valid until the next call.
func (l *lines) raw() ([]byte, error) {
	line, err := l.in.ReadSlice(l.end)
	l.read++
	switch {
	case err == nil, err == io.EOF && len(line) > 0:
		return line, nil
	case errors.Is(err, bufio.ErrBufferFull):
		return nil, errLongLine
	}
	return nil, err
}

// next returns the next line that is neither blank nor a comment.
func (l *lines) next() ([]byte, error) {
	for {
		line, err := l.raw()
		l.number = l.read
		if err != nil {
			return nil, err
		}
		if text := bytes.TrimSpace(line); len(text) > 0 && !isComment(text) {
			return line, nil
		}
	}
}

// isComment wants a space after the mark, so that a row that starts with a
// spreadsheet's #N/A is an error rather than lost.
func isComment(text []byte) bool { return text[0] == '#' && (len(text) == 1 || text[1] == ' ') }

// split returns the fields of the record that starts with line.
func (l *lines) split(line []byte, separator byte) ([][]byte, error) {
	l.fields = l.fields[:0]
	start := 0
	for i, c := range line {
		switch c {
		case separator:
			l.fields, start = append(l.fields, trim(line[start:i])), i+1
		case '"':
			l.fields = l.fields[:0]
			return l.splitQuoted(line, separator)
		}
	}
	l.fields = append(l.fields, bytes.TrimSpace(line[start:]))
	return l.fields, nil
}

// trim is bytes.TrimSpace, but quicker for a field with printable ASCII at both ends.
func trim(field []byte) []byte {
	if n := len(field); n > 0 && field[0]-'!' <= '~'-'!' && field[n-1]-'!' <= '~'-'!' {
		return field
	}
	return bytes.TrimSpace(field)
}

func (l *lines) splitQuoted(line []byte, separator byte) ([][]byte, error) {
	l.joined = l.joined[:0]
	for more := true; more; {
		start := len(l.joined)
		rest, quoted := bytes.CutPrefix(bytes.TrimLeft(line, " "), []byte{'"'})
		if quoted {
			var err error
			if line, err = l.unquote(rest); err != nil {
				return nil, err
			}
		}
		var plain []byte
		plain, line, more = bytes.Cut(line, []byte{separator})
		plain = bytes.TrimSpace(plain)
		if quoted && len(plain) > 0 {
			return nil, fmt.Errorf("%s follows a closing quote", excerpt(plain))
		}
		l.joined = append(l.joined, plain...)
		l.fields = append(l.fields, l.joined[start:])
	}
	return l.fields, nil
}

// unquote appends a quoted field to l.joined, reading on if it spans lines,
// and returns what follows its closing quote.
func (l *lines) unquote(line []byte) ([]byte, error) {
	for {
		text, rest, found := bytes.Cut(line, []byte{'"'})
		l.joined = append(l.joined, text...)
		switch {
		case len(l.joined) > MaxLine:
			return nil, fmt.Errorf("a quote is not closed within %d bytes", MaxLine)
		case !found:
			var err error
			if line, err = l.raw(); errors.Is(err, io.EOF) {
				return nil, errors.New("a quote is never closed")
			} else if err != nil {
				return nil, err
			}
		case len(rest) > 0 && rest[0] == '"':
			l.joined = append(l.joined, '"')
			line = rest[1:]
		default:
			return rest, nil
		}
	}
}

// excerpt quotes the start of some input for an error message.
func excerpt(text []byte) string {
	const most = 60 // keeps a message on one or two lines
	if len(text) > most {
		return fmt.Sprintf("%q...", text[:most])
	}
	return fmt.Sprintf("%q", text)
}
