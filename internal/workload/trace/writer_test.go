package trace

import (
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
)

func record(t *testing.T, path string, requests func(*Writer)) (logged string) {
	t.Helper()
	var log strings.Builder
	w, err := Create(path, slog.New(slog.NewTextHandler(&log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	requests(w)
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return log.String()
}

func TestWriterReplacesAFileWithAPrivateOne(t *testing.T) {
	path := filepath.Join(t.TempDir(), "t.csv")
	if err := os.WriteFile(path, []byte(clean+clean), 0o644); err != nil {
		t.Fatal(err)
	}
	record(t, path, func(w *Writer) {
		for _, r := range cleanRequests {
			w.Record(r.Stream, r.Write, cleanNames[r.File], r.Offset, r.Length)
		}
	})
	text, _ := os.ReadFile(path)
	if info, _ := os.Stat(path); string(text) != clean || info.Mode().Perm() != 0o600 {
		t.Errorf("mode %v, text %q", info.Mode(), text)
	}
}

func TestOddNamesComeBack(t *testing.T) {
	odd := []string{"a,b", `say "hi"`, `"`, "two\nlines", "cr\r\nlf", "\n#x\n\n", " padded ", "\ttab", "#1", "a;b|c",
		"caf\xe9\xff", "\u00a0wide\u2003", "\ufeffmark", "<script>", "\x1b[2J", strings.Repeat("d/", 2047)}
	for _, name := range []string{"t.csv", "t.csv.GZ"} {
		path := filepath.Join(t.TempDir(), name)
		record(t, path, func(w *Writer) {
			for _, file := range odd {
				w.Record(1, false, file, 0, 1)
			}
		})
		if _, names, err := readFile(path); err != nil || !slices.Equal(names, odd) {
			t.Errorf("%s: got %q, %v", name, names, err)
		}
	}
}

func TestConcurrentStreamsKeepTheirOrder(t *testing.T) {
	const streams, each = 4, 5000 // several batches, and less than the backlog
	path := filepath.Join(t.TempDir(), "t.csv.gz")
	record(t, path, func(w *Writer) {
		var all sync.WaitGroup
		for stream := range uint32(streams) {
			all.Go(func() {
				for i := range int64(each) {
					w.Record(stream, false, "file", i, 1)
				}
			})
		}
		all.Wait()
	})
	requests, _, err := readFile(path)
	if err != nil || len(requests) != streams*each {
		t.Fatalf("%d requests, %v", len(requests), err)
	}
	var next [streams]int64
	for _, r := range requests {
		if r.Offset != next[r.Stream] {
			t.Fatalf("%+v is out of order", r)
		}
		next[r.Stream]++
	}
}

func TestAFullDeviceCostsOneWarning(t *testing.T) {
	logged := record(t, "/dev/full", func(w *Writer) {
		for range 100_000 {
			w.Record(1, false, "file", 0, 1)
		}
	})
	if strings.Count(logged, "\n") != 1 || !strings.Contains(logged, "no space") {
		t.Errorf("logged %q", logged)
	}
}

func TestAStalledDeviceDropsRequestsAndSaysSo(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	pipe, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer pipe.Close()
	logged := record(t, path, func(w *Writer) {
		for range maxBacklog / 4 {
			w.Record(1, false, "file", 0, 1)
		}
		go func() { _, _ = io.Copy(io.Discard, pipe) }() // ends when the pipe is closed
	})
	if !strings.Contains(logged, "requests_dropped") {
		t.Errorf("logged %q", logged)
	}
}
