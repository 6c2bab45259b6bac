package trace

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

// maxZstdWindow bounds the decoder's memory, as the zstd command does by default.
const maxZstdWindow = 128 << 20

// decompress tells the compression from the first bytes.
func decompress(file io.Reader) (io.Reader, error) {
	in := bufio.NewReaderSize(file, MaxLine)
	magic, err := in.Peek(6)
	if err != nil && err != io.EOF {
		return nil, err
	}
	starts := func(with string) bool { return bytes.HasPrefix(magic, []byte(with)) }
	switch {
	case starts("\x1f\x8b"):
		return gzip.NewReader(in)
	case starts("\x28\xb5\x2f\xfd"), starts("\x50\x2a\x4d\x18"): // pzstd begins with a skippable frame
		// A decoder for one goroutine starts none, and so needs no closing.
		return zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	case starts("\xfd7zXZ\x00"):
		source := &tailReader{in: in}
		text, err := xz.NewReader(bufio.NewReader(source))
		return xzReader{text, source}, err
	case starts("PK\x03\x04"):
		return nil, errors.New("this is a zip archive or a workbook; unpack it, or save the sheet as CSV")
	case starts("BZh"), starts("\x04\x22\x4d\x18"):
		return nil, errors.New("only gzip, zstd and xz are read; pipe the unpacked trace in, and name - as the trace")
	}
	return in, nil
}

// xzReader checks that the data ends with a footer. The decoder takes some
// cuts between its headers for a proper end.
type xzReader struct {
	text   io.Reader
	source *tailReader
}

func (x xzReader) Read(p []byte) (int, error) {
	n, err := x.text.Read(p)
	if err == io.EOF && string(x.source.last[:]) != "YZ" {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// tailReader remembers the last two bytes that are not padding.
type tailReader struct {
	in   io.Reader
	last [2]byte
}

func (t *tailReader) Read(p []byte) (int, error) {
	n, err := t.in.Read(p)
	data := bytes.TrimRight(p[:n], "\x00")
	for _, b := range data[max(0, len(data)-len(t.last)):] {
		t.last = [2]byte{t.last[1], b}
	}
	return n, err
}
