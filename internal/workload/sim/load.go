package sim

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"

	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

const (
	// MaxRequests bounds a trace that is held in memory, at 32 bytes a request.
	MaxRequests = 1 << 27
	// chunkRequests are allocated at a time, so that growth copies nothing.
	chunkRequests = 1 << 14
)

// Trace is a trace in memory, to be replayed any number of times.
type Trace struct {
	Names   []string // by file number
	Gaps    trace.Gaps
	Seconds float64 // 0 if the trace has no times
	chunks  [][]trace.Request
}

// Load reads a whole trace of any format.
func Load(path string, pageSize int) (*Trace, error) {
	return LoadWithProgress(path, pageSize, func(float64) {})
}

// LoadWithProgress is Load, and tells now and then which part has been read.
func LoadWithProgress(path string, pageSize int, progress func(done float64)) (*Trace, error) {
	reader, err := trace.Open(path, pageSize)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	t := &Trace{}
	for n := 0; ; n++ {
		request, err := reader.Next()
		switch {
		case errors.Is(err, io.EOF):
			t.Names, t.Gaps, t.Seconds = reader.Names(), reader.Gaps(), reader.Seconds()
			return t, nil
		case err != nil:
			return nil, err
		case n == MaxRequests:
			return nil, fmt.Errorf("%s has more than %d requests: simulate a part of it", trace.Label(path), MaxRequests)
		case n%chunkRequests == 0:
			progress(reader.Progress())
			t.chunks = append(t.chunks, make([]trace.Request, 0, chunkRequests))
		}
		last := &t.chunks[len(t.chunks)-1]
		*last = append(*last, request)
	}
}

// Requests yields the requests in order.
func (t *Trace) Requests() iter.Seq[trace.Request] {
	return func(yield func(trace.Request) bool) {
		// A replay is too slow a reader for the processor to fetch ahead of. One copy
		// of many requests waits for memory once.
		var batch [256]trace.Request
		for _, chunk := range t.chunks {
			for part := range slices.Chunk(chunk, len(batch)) {
				for _, request := range batch[:copy(batch[:], part)] {
					if !yield(request) {
						return
					}
				}
			}
		}
	}
}
