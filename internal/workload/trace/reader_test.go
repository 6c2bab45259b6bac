package trace

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding/unicode"
)

const clean = "pid,op,file,offset,length\n7,read,base/é,8192,4096\n8,write,wal,0,100\n7,read,base/é,0,1\n"

var (
	cleanRequests = []Request{{7, false, 0, 8192, 4096}, {8, true, 1, 0, 100}, {7, false, 0, 0, 1}}
	cleanNames    = []string{"base/é", "wal"}
)

func readFile(path string) (requests []Request, names []string, err error) {
	r, err := Open(path, 4096)
	if err != nil {
		return nil, nil, err
	}
	defer r.Close()
	for {
		request, err := r.Next()
		if errors.Is(err, io.EOF) {
			return requests, r.Names(), nil
		} else if err != nil {
			return nil, nil, err
		}
		requests = append(requests, request)
	}
}

func readText(t *testing.T, text string) ([]Request, []string, error) {
	path := filepath.Join(t.TempDir(), "t.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return readFile(path)
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text)) // a buffer cannot fail
	_ = w.Close()
	return out.String()
}

func packed(t *testing.T, compression, text string) string {
	var out bytes.Buffer
	var w io.WriteCloser
	var err error
	switch compression {
	case "gzip":
		return zipped(text)
	case "zstd":
		w, err = zstd.NewWriter(&out)
	case "xz":
		w, err = xz.WriterConfig{DictCap: 4096}.NewWriter(&out)
	}
	if err == nil {
		_, err = io.WriteString(w, text)
	}
	if err != nil || w.Close() != nil {
		t.Fatalf("%s: %v", compression, err)
	}
	return out.String()
}

func TestEveryCutOfACompressedTraceIsAnError(t *testing.T) {
	for _, compression := range []string{"gzip", "zstd", "xz"} {
		whole := packed(t, compression, clean)
		for cut := range len(whole) {
			if requests, _, err := readText(t, whole[:cut]); err == nil || errors.Is(err, io.EOF) {
				t.Errorf("%s cut at %d of %d: %d requests, %v", compression, cut, len(whole), len(requests), err)
			}
		}
	}
}

func TestIolog(t *testing.T) {
	want := []Request{{0, false, 0, 8192, 4096}, {0, true, 1, 0, 100}}
	const second = "fio version 2 iolog\n/a read add\n/a read open\n/a read read 8192 4096\nb wait 500 0\nb write 0 100\nb sync 0 0\nb trim 0 9\nb close\n"
	for name, text := range map[string]string{
		"version 2": second,
		"version 3": "fio version 3 iolog\n1 /a read add\n20 /a read read 8192 4096\n31 b write 0 100\n32 b datasync 0 0\n",
		"two jobs":  "fio version 2 iolog\n/a read read 8192 4096\nfio version 3 iolog\n31\tb\tWRITE\t0\t100",
		"edited":    "\ufeffMonday\r\n" + strings.ReplaceAll(second, "\n", " \r\n\r\n"),
	} {
		requests, names, err := readText(t, text)
		if err != nil || !slices.Equal(requests, want) || !slices.Equal(names, []string{"/a read", "b"}) {
			t.Errorf("%s: got %v, %q, %v", name, requests, names, err)
		}
	}
}

func TestSavedFormsReadLikeTheCleanOne(t *testing.T) {
	replace := func(old, with string) string { return strings.ReplaceAll(clean, old, with) }
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for name, text := range map[string]string{
		"clean":            clean,
		"BOM":              "\ufeff" + clean,
		"UTF-16":           wide,
		"CRLF":             replace("\n", "\r\n"),
		"CR":               replace("\n", "\r"),
		"no last newline":  strings.TrimSpace(clean),
		"blank lines":      "\n \n" + replace("\n", "\n\r\n"),
		"empty rows":       replace("\n", "\n,,,,\n"),
		"comments":         "# monday\n" + replace("\n", "\n# so far\n"),
		"header case":      replace(header, "PID,Op,File,OFFSET,Length"),
		"op case":          strings.NewReplacer("read", "READ", "write", "Write").Replace(clean),
		"spaces":           replace(",", " , "),
		"semicolons":       replace(",", ";"),
		"tabs":             replace(",", "\t"),
		"quotes":           `"` + strings.TrimSuffix(strings.NewReplacer(",", `","`, "\n", "\"\n\"").Replace(clean), `"`),
		"a further column": replace("\n", ",time\n"),
		"another order":    "file,length,offset,op,pid\nbase/é,4096,8192,read,7\nwal,100,0,write,8\nbase/é,1,0,read,7\n",
		"joined by cat":    replace("100\n", "100\n"+header+"\n"),
		"an empty request": clean + "7,read,wal,5,0\n",
		"a title":          "Monday's reads, 2026,,,\n,,,,\n\"by 5\"\" disks\n2026\n" + clean,
		"sep=,":            "sep=,\r\n" + clean,
		"sep=:":            "\"SEP=:\"\nA title\n" + replace(",", ":"),
		"decimals":         strings.NewReplacer("7,", "7.0,", "8192", "8192.000", ",0,", ",0.000,", "100", "100.00").Replace(clean),
		"decimal commas":   strings.NewReplacer("7,", "7,0;", "4096", "4096,00", ",", ";").Replace(clean),
		"gzip":             zipped(clean),
		"zstd":             packed(t, "zstd", clean[:40]) + packed(t, "zstd", clean[40:]),
		"xz":               packed(t, "xz", clean[:40]) + packed(t, "xz", clean[40:]) + "\x00\x00\x00\x00",
		"all at once":      zipped("\ufeff" + strings.ReplaceAll(replace(header, strings.ToUpper(header)), "\n", "\r\n\r\n")),
	} {
		requests, names, err := readText(t, text)
		if err != nil || !slices.Equal(requests, cleanRequests) || !slices.Equal(names, cleanNames) {
			t.Errorf("%s: got %v, %q, %v", name, requests, names, err)
		}
	}
}

func TestPageNumbers(t *testing.T) {
	want := []Request{{Offset: 3 * 4096, Length: 4096}, {Length: 4096}}
	for _, text := range []string{"3\n0\n", "\ufeff3\r\n\r\n*\r\n 0 ", "*\n3\n0\n", "Page\n3.0\n\"0\"\n", zipped("3\n0")} {
		if requests, names, err := readText(t, text); err != nil || !slices.Equal(requests, want) || len(names) != 1 {
			t.Errorf("%q: got %v, %q, %v", text, requests, names, err)
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	long := zipped(clean + strings.Repeat("1,read,a,0,1\n", 10))
	for _, c := range []struct{ text, want string }{
		{"", "the trace is empty"},
		{"\n\nhello\n", "line 3: want the header"},
		{"pid,op,file,page,count\n", "line 1: want the header"}, // another version of the format
		{header + ",op\n", `line 1: the header has two columns named "op"`},
		{clean + "\r\n1,read,a,0\n", "line 6: 4 fields, but the header has 5"},
		{clean + "1,read,a,1,024,512\n", "line 5: 6 fields"},
		{clean + "#N/A,read,a,0,1\n", `line 5: pid "#N/A" is not`},
		{clean + "1,trim,a,0,1\n", `line 5: op "trim" is neither`},
		{clean + "1,read,,0,1\n", "line 5: the file name is empty"},
		{clean + "1,read,a,-1,1\n", `line 5: offset "-1" is not a whole number`},
		{clean + "1,read,a,1.2E+07,1\n", `line 5: offset "1.2E+07" is not a whole number`},
		{clean + "1,read,a,,1\n", "line 5: offset is empty"},
		{clean + "1,read,a,18446744073709551617,1\n", "line 5: offset \"18446744073709551617\" is above the limit"},
		{clean + "1,read,a,0,1073741825\n", "line 5: length \"1073741825\" is above the limit"},
		{clean + "4294967296,read,a,0,1\n", "line 5: pid"},
		{clean + "1,read,\"a\nb\",0,1\nx\n", "line 7: 1 fields"},
		{clean + "1,read,\"a,0,1\n\n", "line 5: a quote is never closed"},
		{clean + "1,read,\"a\"b,0,1\n", `line 5: "b" follows a closing quote`},
		{clean + strings.Repeat("x", MaxLine+1), "line 5: longer than the limit"},
		{"1\n\n2\n\x1b[2J\n", `line 4: page "\x1b[2J" is not`},
		{"1\n9223372036854775807\n", "line 2: page"},
		{long[:len(long)-6], "cut short"},
		{clean + "1,read,a,1.5,1\n", `line 5: offset "1.5" is not a whole number`},
		{clean + "1,read,a,\"8,192\",1\n", `line 5: offset "8,192" is not a whole number`},
		{clean + "1,read,a,4.000,1\n", `line 5: offset "4.000" may be 4 or 4000`},
		{"A title\n1,read,a,0,1\n" + clean, "line 2: a request stands above the header"},
		{strings.Repeat("a title\n", maxTitleLines+1) + clean, "line 1: want the header"},
		{"-1\n2\n", "line 1: want the header"},
		{"PK\x03\x04....", "save the sheet as CSV"},
		{"BZh91AY", "only gzip, zstd and xz"},
		{"fio version 4 iolog\n", "line 1: want version 2 or 3"},
		{"fio version 2 iolog\na read 0\n", "line 2: want FILE ACTION OFFSET LENGTH"},
		{"fio version 3 iolog\na read 0 1\n", "line 2: want TIME FILE"},
		{"fio version 2 iolog\na peek 0 1\n", `line 2: op "peek" is neither`},
		{`7 pread64(5, ""..., 10, 0) = 10`, "line 1: the descriptors have no file names; record with strace -y"},
		{`7 read(5, ""..., 10) = 10`, "line 1: the descriptors have no file names"},
		{`7 read(5</a>, ""..., 10) = 10`, "no read or write of a file at a known offset"},
		{"7 getpid() = 7\n7 pread64(5</a>, \"\", 10\n\n", "line 2: the call of pread64 has no result"},
		{`7 pread64(5</a>, 10) = 10`, "line 1: the call has no offset"},
		{`7 pread64(5</a\q>, "", 10, 0) = 10`, "unknown escape"},
		{`7 pread64(5</a>, "", 2147479552, 0) = 2147479552`, "above the limit"},
	} {
		_, _, err := readText(t, c.text)
		if err == nil || !strings.Contains(err.Error(), "t.csv: ") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func FuzzAnyBytesGiveSoundRequestsOrAnError(f *testing.F) {
	for _, seed := range []string{clean, zipped(clean), "1\n*\n2", header + "\n1,read,\"a\"\"\n\",0,1", "\xff\xfe1\x00",
		straceOfEveryKind, "fio version 3 iolog\n1 a read 0 1\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		requests, names, _ := readText(t, text)
		for _, r := range requests {
			if int(r.File) >= len(names) || r.Offset < 0 || r.Length <= 0 || r.Offset+r.Length < 0 {
				t.Errorf("%+v of %d files", r, len(names))
			}
		}
	})
}
