// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const utf8Mark = "\xef\xbb\xbf"

// NewReader returns r's text without its byte-order mark, and as UTF-8 if it
// was UTF-16 or UTF-32. Other bytes pass unchanged, as file names need not be
// valid UTF-8. Line ends are left to the caller.
func NewReader(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	head, err := in.Peek(4)
	var text io.Reader = in
	if err != nil {
		// Peek consumed the error, and r need not repeat it.
		text = io.MultiReader(bytes.NewReader(head), failingReader{err})
	}
	if wide := wideEncoding(head); wide != nil {
		return wide.NewDecoder().Reader(text)
	}
	if bytes.HasPrefix(head, []byte(utf8Mark)) {
		_, _ = io.CopyN(io.Discard, text, int64(len(utf8Mark))) // buffered, so it cannot fail
	}
	return text
}

// wideEncoding recognises a byte-order mark, or two ASCII characters in UTF-16.
func wideEncoding(head []byte) encoding.Encoding {
	marked := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	zeroAt := func(i int) bool {
		return len(head) == 4 && head[i] == 0 && head[i+2] == 0 && head[1-i] != 0 && head[3-i] != 0
	}
	switch {
	case marked("\xff\xfe\x00\x00"), marked("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case marked("\xff\xfe"), zeroAt(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case marked("\xfe\xff"), zeroAt(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

type failingReader struct{ err error }

func (f failingReader) Read([]byte) (int, error) { return 0, f.err }
