package fusefs

import (
	"github.com/dbcachefs/dbcachefs/fusefs/internal/activity"
	"github.com/dbcachefs/dbcachefs/internal/workload/sample"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

// recorder notes the reads and writes, for advise, doctor and the trace.
type recorder struct {
	readers activity.Readers
	sampler *sample.Sampler
	trace   *trace.Writer // nil unless asked for
}

func (r *recorder) record(f *file, pid uint32, off uint64, n int, write bool) {
	if n == 0 {
		return
	}
	r.sampler.Record(f.id, pid, int64(off), int64(n), write)
	if r.trace != nil {
		r.trace.Record(pid, write, f.String(), int64(off), int64(n))
	}
}

func (r *recorder) close() error {
	if r.trace == nil {
		return nil
	}
	return r.trace.Close()
}
