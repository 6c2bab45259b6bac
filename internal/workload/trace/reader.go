// Package trace reads and writes the request traces of docs/traces.md.
package trace

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/text/textfile"
)

const (
	// MaxLine bounds a line, in bytes. It holds a path of PATH_MAX many times over.
	MaxLine = 64 << 10
	// MaxLength bounds a request. A mount sees 1 MiB at most, and without a
	// bound one line could stand for years of replay.
	MaxLength = 1 << 30
	// MaxOffset bounds where a request starts, so that its end cannot overflow.
	MaxOffset = 1 << 62
	// MaxFiles bounds the names that a reader keeps.
	MaxFiles = 1 << 20

	// Stdin is the path that stands for standard input.
	Stdin = "-"
)

var errEmpty = errors.New("the trace is empty")

// Label is how messages and reports name the trace at path.
func Label(path string) string {
	if path == Stdin {
		return "standard input"
	}
	return path
}

// Request is one read or write.
type Request struct {
	Stream         uint32 // the thread that asked, or 0
	Write          bool
	File           int32 // index into Names
	Offset, Length int64
}

// Reader yields the requests of a trace in any of its formats.
type Reader struct {
	label    string
	pageSize int64
	file     *os.File
	lines    *lines
	format   format
	files    fileTable
	parsed   []Request // of the latest line
	taken    int       // how many of those Next has returned
}

// Open opens a trace, and tells its format and compression from its content.
// Each line of a trace of page numbers becomes a read of pageSize bytes.
func Open(path string, pageSize int) (r *Reader, err error) {
	if pageSize <= 0 {
		return nil, fmt.Errorf("page size %d is not positive", pageSize)
	}
	r = &Reader{label: Label(path), pageSize: int64(pageSize), file: os.Stdin, files: fileTable{index: map[string]int32{}}}
	if path != Stdin {
		if r.file, err = os.Open(path); err != nil {
			return nil, err
		}
	}
	if err := r.start(); err != nil {
		_ = r.Close()
		return nil, r.located(err)
	}
	return r, nil
}

func (r *Reader) start() error {
	text, err := decompress(r.file)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	}
	if r.lines, err = newLines(textfile.NewReader(text)); err != nil {
		return err
	}
	r.format, err = r.detect()
	return err
}

// Next returns the next request, or io.EOF after the last. Any other error
// names the file and the line.
func (r *Reader) Next() (Request, error) {
	for r.taken == len(r.parsed) {
		line, err := r.lines.next()
		if err == nil {
			r.taken = 0
			r.parsed, err = r.format.parse(r.parsed[:0], line)
		}
		if _, ok := r.format.(*strace); ok && errors.Is(err, io.EOF) && len(r.files.names) == 0 {
			remedy := "record a busy database with -f -y -e trace=%desc"
			if gaps := r.Gaps(); gaps.Total() > gaps.Unplaced {
				remedy = strings.Join(gaps.Warnings(), "; ")
			}
			return Request{}, fmt.Errorf("%s: strace saw no read or write of a file at a known offset; %s", r.label, remedy)
		}
		if err != nil {
			return Request{}, r.located(err)
		}
	}
	r.taken++
	return r.parsed[r.taken-1], nil
}

func (r *Reader) located(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the compressed data is cut short")
	}
	switch {
	case errors.Is(err, io.EOF):
		return err
	case r.lines == nil, errors.Is(err, errEmpty):
		return fmt.Errorf("%s: %w", r.label, err)
	}
	return fmt.Errorf("%s: line %d: %w", r.label, r.lines.number, err)
}

// Names returns the files met so far, in order of first appearance.
func (r *Reader) Names() []string { return r.files.names }

// Gaps counts what has been left out so far.
func (r *Reader) Gaps() Gaps {
	if s, ok := r.format.(*strace); ok {
		return s.gaps
	}
	return Gaps{}
}

// Seconds is the time that the lines so far span, or 0 if they have no times.
func (r *Reader) Seconds() float64 {
	switch f := r.format.(type) {
	case *strace:
		return max(0, f.clock.elapsed)
	case *iolog:
		return float64(f.microseconds) / 1e6
	}
	return 0
}

// Progress returns the part of the file that has been read, or 0 for a pipe.
func (r *Reader) Progress() float64 {
	at, seekErr := r.file.Seek(0, io.SeekCurrent)
	info, statErr := r.file.Stat()
	if seekErr != nil || statErr != nil || info.Size() == 0 {
		return 0
	}
	return float64(at) / float64(info.Size())
}

// Close closes the file.
func (r *Reader) Close() error { return r.file.Close() }
