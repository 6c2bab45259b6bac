package sim

// Store is storage without data: every call succeeds and moves no byte.
type Store struct{}

func (Store) ReadAt(bufs [][]byte, _ int64) (int, error)  { return totalLength(bufs), nil }
func (Store) WriteAt(bufs [][]byte, _ int64) (int, error) { return totalLength(bufs), nil }
func (Store) Reserve(_, _ int64) error                    { return nil }
func (Store) Truncate(int64) error                        { return nil }
func (Store) Allocate(uint32, int64, int64) error         { return nil }
func (Store) Sync(bool) error                             { return nil }

func totalLength(bufs [][]byte) (n int) {
	for _, buf := range bufs {
		n += len(buf)
	}
	return n
}
