package cache

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/cache/internal/memstore"
)

type panickingStore struct{ Store }

func (panickingStore) WriteAt([][]byte, int64) (int, error) { panic("planted") }

func TestSalvageSavesTheFilesThatAreSound(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		damage    func(f *File)
		complaint string
	}{
		"a store that panics": {func(f *File) {
			f.store = panickingStore{f.store}
			_ = contained(f.Flush)
		}, "planted"},
		"a truncation that keeps the lock": {func(f *File) {
			f.pool.mu.Lock()
			f.exclusive().acquire()
		}, "truncated"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, err := New(Config{Size: 16 << 20}) // a salvaged pool cannot be closed
			if err != nil {
				t.Fatal(err)
			}
			old, content := make([]byte, 8192), bytes.Repeat([]byte("new content "), 1000)
			stores := []*memstore.Store{memstore.New(old), memstore.New(old)}
			var files []*File
			for i, store := range stores {
				files = append(files, p.Add(uint64(i), store, int64(len(old))))
				if _, err := files[i].WriteAt(content, 0, 0); err != nil {
					t.Fatal(err)
				}
			}
			c.damage(files[0])
			if saved, err := p.Salvage(); saved != 1 || err == nil || !strings.Contains(err.Error(), c.complaint) {
				t.Errorf("Salvage = %d, %v; want 1 and %q", saved, err, c.complaint)
			}
			if !bytes.Equal(stores[0].Bytes(), old) {
				t.Error("the damaged file was written")
			}
			if !bytes.Equal(stores[1].Crash(rand.New(rand.NewPCG(1, 1)), 0), content) {
				t.Error("the sound file is not durable")
			}
		})
	}
}
