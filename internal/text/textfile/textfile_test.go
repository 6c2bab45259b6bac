package textfile

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestEncodingsReadAsUTF8(t *testing.T) {
	for name, c := range map[string]struct{ in, want string }{
		"empty":               {"", ""},
		"short":               {"7", "7"},
		"line ends stay":      {"a\r\nb\n", "a\r\nb\n"},
		"only a mark":         {"\xef\xbb\xbf", ""},
		"UTF-8 mark":          {"\xef\xbb\xbfaé", "aé"},
		"a later mark stays":  {"a\xef\xbb\xbf", "a\xef\xbb\xbf"},
		"invalid UTF-8 stays": {"\xef\xbb\xbfcaf\xe9\xff", "caf\xe9\xff"},
		"UTF-16LE":            {"\xff\xfea\x00\xe9\x00", "aé"},
		"UTF-16BE":            {"\xfe\xff\x00a\x00\xe9", "aé"},
		"UTF-16LE, no mark":   {"a\x00b\x00\xe9\x00", "abé"},
		"UTF-16BE, no mark":   {"\x00a\x00b\x00\xe9", "abé"},
		"UTF-32LE":            {"\xff\xfe\x00\x00\xe9\x00\x00\x00", "é"},
		"UTF-32BE":            {"\x00\x00\xfe\xff\x00\x00\x00\xe9", "é"},
	} {
		got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(c.in))))
		if string(got) != c.want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}

func TestAnEarlyErrorIsNotLost(t *testing.T) {
	// This reader fails once, on its second read.
	got, err := io.ReadAll(NewReader(iotest.TimeoutReader(strings.NewReader("ab"))))
	if string(got) != "ab" || !errors.Is(err, iotest.ErrTimeout) {
		t.Errorf("got %q, %v", got, err)
	}
}
