// Package trace reads and writes the request traces of docs/traces.md.
package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/gzip"

	"github.com/dbcachefs/dbcachefs/internal/textfile"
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

	// pagesName is the one file of a trace of page numbers.
	pagesName = "pages"
)

// Request is one read or write.
type Request struct {
	Stream         uint32 // the thread that asked, or 0
	Write          bool
	File           int32 // index into Names
	Offset, Length int64
}

// Reader yields the requests of a trace in either format.
type Reader struct {
	path     string
	pageSize int64
	file     *os.File
	lines    *lines
	layout   *layout // nil in a trace of page numbers
	first    []byte  // a page number that was read to tell the format
	names    []string
	index    map[string]int32
}

// Open opens a trace, and tells its format and compression from its content.
// Each line of a trace of page numbers becomes a read of pageSize bytes.
func Open(path string, pageSize int) (*Reader, error) {
	if pageSize <= 0 {
		return nil, fmt.Errorf("page size %d is not positive", pageSize)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r := &Reader{path: path, pageSize: int64(pageSize), file: file, index: map[string]int32{}}
	if err := r.start(); err != nil {
		_ = file.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) start() error {
	text, err := decompress(r.file)
	if err != nil {
		return fmt.Errorf("%s: %w", r.path, err)
	}
	if r.lines, err = newLines(textfile.NewReader(text)); err != nil {
		return r.located(err)
	}
	line, err := r.lines.next()
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%s: the trace is empty", r.path)
	} else if err != nil {
		return r.located(err)
	}
	if isPageLine(bytes.TrimSpace(line)) {
		r.first, r.names = line, []string{pagesName}
		return nil
	}
	r.layout, err = parseHeader(r.lines, line)
	return r.located(err)
}

func decompress(file io.Reader) (io.Reader, error) {
	in := bufio.NewReaderSize(file, MaxLine)
	magic, err := in.Peek(2)
	if err != nil && err != io.EOF {
		return nil, err
	}
	if string(magic) != "\x1f\x8b" {
		return in, nil
	}
	return gzip.NewReader(in)
}

// Next returns the next request, or io.EOF after the last. Any other error
// names the file and the line.
func (r *Reader) Next() (Request, error) {
	for {
		var err error
		line := r.first
		if r.first = nil; line == nil {
			if line, err = r.lines.next(); err != nil {
				return Request{}, r.located(err)
			}
		}
		var request Request
		var ok bool
		if r.layout != nil {
			request, ok, err = r.parseRecord(line)
		} else {
			request, ok, err = r.parsePage(bytes.TrimSpace(line))
		}
		if ok || err != nil {
			return request, r.located(err)
		}
	}
}

func (r *Reader) located(err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the compressed data is cut short")
	}
	return fmt.Errorf("%s: line %d: %w", r.path, r.lines.number, err)
}

// Names returns the files met so far, in order of first appearance.
func (r *Reader) Names() []string { return r.names }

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
