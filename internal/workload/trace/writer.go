package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/dbcachefs/dbcachefs/internal/process/crash"
	"github.com/dbcachefs/dbcachefs/internal/text/outfile"
	"github.com/dbcachefs/dbcachefs/internal/text/textfile"
)

const (
	// batchSize is large enough to compress well and to make writes rare.
	batchSize = 128 << 10
	// maxBacklog is about 30,000 requests. Beyond it they are dropped, so that
	// a stalled trace device neither stalls the database nor eats memory.
	maxBacklog = 1 << 20
	// flushInterval is the most that a killed daemon loses of its trace.
	flushInterval = time.Second
)

// Writer records requests in the background. It writes whole lines, and each
// batch as a gzip member of its own, so the file is readable while it grows.
type Writer struct {
	log  *slog.Logger
	wake chan struct{}
	done chan struct{}

	// Owned by the background goroutine.
	file     *os.File
	zipper   *gzip.Writer // nil for plain text
	zipped   bytes.Buffer
	written  int64
	progress func(int64)

	mu      sync.Mutex
	backlog []byte
	dropped int64
	stopped bool // closed, or failed
}

// Create starts a trace that only its owner can read, gzipped if path ends in
// .gz. It replaces nothing but an earlier trace. A later failure ends the trace
// with one warning to log.
func Create(path string, log *slog.Logger) (*Writer, error) {
	return Continue(path, log, 0, func(int64) {})
}

// Continue is Create, but keeps the first bytes of a trace whose writer has gone. It tells
// progress the length after each whole batch, which is where a later writer may go on.
func Continue(path string, log *slog.Logger, length int64, progress func(length int64)) (*Writer, error) {
	if info, err := os.Stat(path); err != nil || info.Size() < length {
		length = 0
	}
	file, err := recorded.Open(path, 0, 0o600)
	if err != nil {
		return nil, err
	}
	if log == nil {
		log = slog.Default()
	}
	w := &Writer{log: log, file: file, written: length, progress: progress, wake: make(chan struct{}, 1), done: make(chan struct{})}
	if strings.HasSuffix(strings.ToLower(path), ".gz") {
		w.zipper, _ = gzip.NewWriterLevel(nil, gzip.BestSpeed) // fails only for a wrong level
	}
	if err := claim(file, length); err != nil {
		_ = file.Close()
		return nil, err
	}
	if length == 0 {
		w.backlog = []byte(header + "\n")
		w.signal()
	}
	go w.run()
	return w, nil
}

// recorded is the kind of file that a Writer makes, also after an editor has saved it.
var recorded = outfile.Kind{Name: "a trace", Matches: func(head []byte) bool {
	var text io.Reader = bytes.NewReader(head)
	if unzipped, err := gzip.NewReader(bytes.NewReader(head)); err == nil {
		text = unzipped
	}
	start, _ := io.ReadAll(io.LimitReader(textfile.NewReader(text), MaxLine)) // the head ends anywhere
	return bytes.HasPrefix(bytes.ToLower(bytes.TrimSpace(start)), []byte(header))
}}

// claim cuts a file that was there before to a length, and makes it private. Pipes and
// devices stay as they are.
func claim(file *os.File, length int64) error {
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return err
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return fmt.Errorf("another mount is recording in %s; name another file", file.Name())
	}
	if err := file.Chmod(0o600); err != nil {
		return err
	}
	_, err = file.Seek(length, io.SeekStart)
	return errors.Join(err, file.Truncate(length))
}

// Record adds a request. It is safe for concurrent use and does no I/O.
func (w *Writer) Record(pid uint32, write bool, file string, off, n int64) {
	op := ",read,"
	if write {
		op = ",write,"
	}
	file = quote(file)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stopped {
		return
	}
	if len(w.backlog) >= maxBacklog {
		w.dropped++
		return
	}
	b := append(strconv.AppendUint(w.backlog, uint64(pid), 10), op...)
	b = append(append(b, file...), ',')
	b = append(strconv.AppendInt(b, off, 10), ',')
	w.backlog = append(strconv.AppendInt(b, n, 10), '\n')
	if len(w.backlog) >= batchSize {
		w.signal()
	}
}

func quote(name string) string {
	if name == "" {
		return "?" // readers refuse an empty name
	}
	if !strings.ContainsAny(name, ",\"\r\n") && strings.TrimSpace(name) == name {
		return name
	}
	return `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
}

func (w *Writer) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *Writer) run() {
	defer crash.Guard()
	defer close(w.done)
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	var batch []byte
	for stopped := false; !stopped; {
		select {
		case <-w.wake:
		case <-ticker.C:
		}
		w.mu.Lock()
		batch, w.backlog = w.backlog, batch[:0]
		stopped = w.stopped
		dropped := w.dropped
		w.mu.Unlock()
		if err := w.write(batch); err != nil {
			w.fail(err)
			return
		}
		if stopped && dropped > 0 {
			w.log.Warn("the trace has gaps: its device was too slow", "file", w.file.Name(), "requests_dropped", dropped)
		}
	}
}

func (w *Writer) write(batch []byte) error {
	if len(batch) == 0 {
		return nil
	}
	if w.zipper != nil {
		w.zipped.Reset()
		w.zipper.Reset(&w.zipped)
		if _, err := w.zipper.Write(batch); err != nil {
			return err
		}
		if err := w.zipper.Close(); err != nil {
			return err
		}
		batch = w.zipped.Bytes()
	}
	if _, err := w.file.Write(batch); err != nil {
		return err
	}
	w.written += int64(len(batch))
	w.progress(w.written)
	return nil
}

func (w *Writer) fail(err error) {
	w.mu.Lock()
	w.stopped, w.backlog = true, nil
	w.mu.Unlock()
	_ = w.file.Truncate(w.written) // cuts off a torn batch, where the file allows it
	w.log.Warn("tracing stopped", "error", err)
}

// Close writes what is left. It does not repeat an error that was logged.
func (w *Writer) Close() error {
	w.mu.Lock()
	w.stopped = true
	w.mu.Unlock()
	w.signal()
	<-w.done
	return w.file.Close()
}
