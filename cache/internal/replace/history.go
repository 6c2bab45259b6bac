package replace

import (
	"github.com/dgraph-io/ristretto/v2"

	"github.com/dbcachefs/dbcachefs/fcm"
)

// historyFiles bounds the records of files that the pool no longer knows.
const historyFiles = 4096

// history keeps those records. Ristretto may drop or delay any of them, which
// only means that a file is measured anew. It starts with the first record, so a
// simulation has no goroutine and stays deterministic.
type history struct {
	records *ristretto.Cache[uint64, fcm.Record]
}

func (h *history) keep(id uint64, r fcm.Record) {
	if h.records == nil {
		records, err := ristretto.NewCache(&ristretto.Config[uint64, fcm.Record]{
			NumCounters: 10 * historyFiles, MaxCost: historyFiles, BufferItems: 64, IgnoreInternalCost: true,
		})
		if err != nil {
			panic(err) // only a wrong constant above can cause it
		}
		h.records = records
	}
	h.records.Set(spread(id), r, 1) // its sketch takes an integer's low bits as they are
}

// find returns an empty record for an unknown file. A nil ristretto cache is empty.
func (h *history) find(id uint64) fcm.Record {
	r, _ := h.records.Get(spread(id))
	return r
}

func (h *history) forget(id uint64) {
	if h.find(id).Frames > 0 {
		h.records.Del(spread(id))
	}
}

func (h *history) close() { h.records.Close() }
