package fusefs

import (
	"math/bits"

	"github.com/dbcachefs/dbcachefs/fusefs/internal/backing"
	"github.com/dbcachefs/dbcachefs/fusefs/internal/latency"
)

// timedStore times what the pool asks of a backing file.
type timedStore struct {
	*backing.File
	times *latency.Operations
}

func (s timedStore) ReadAt(bufs [][]byte, off int64) (int, error) {
	defer s.times.Read.Since(latency.Now())
	return s.File.ReadAt(bufs, off)
}

func (s timedStore) WriteAt(bufs [][]byte, off int64) (int, error) {
	defer s.times.Write.Since(latency.Now())
	return s.File.WriteAt(bufs, off)
}

func (s timedStore) WriteBatch(bufs [][][]byte, offsets []int64) uint32 {
	began := latency.Now()
	written := s.File.WriteBatch(bufs, offsets)
	for range bits.OnesCount32(written) {
		s.times.Write.Since(began)
	}
	return written
}

func (s timedStore) Sync(dataOnly bool) error {
	defer s.times.Sync.Since(latency.Now())
	return s.File.Sync(dataOnly)
}
