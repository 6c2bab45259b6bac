// Package hints works out which hints hold for each file of a mount, from
// attributes and rules, and gives them to the cache. It sees the filesystem only
// through [Node].
//
// Manager.changing is taken before a node's lock, and a loadQueue's mutex after it.
package hints

import (
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/internal/hint/rules"
	"github.com/dbcachefs/dbcachefs/policy"
)

// Manager is what one mount knows of hints and rules.
type Manager struct {
	pool  *cache.Pool
	log   *slog.Logger
	rules rules.Set
	// changing lets one kept hint change at a time.
	changing     sync.Mutex
	warnVolatile sync.Once
	// Pins have their own queue, so that they never wait for mere advice.
	pins, wanted loadQueue
}

// Start reads the rules in configFile, unless that is "". The roots are the names
// of the backing directory and the mountpoint.
func (m *Manager) Start(pool *cache.Pool, log *slog.Logger, configFile string, roots ...string) (err error) {
	m.pool, m.log = pool, log
	if configFile == "" {
		return nil
	}
	options := rules.Options{Policies: policy.Names()}
	for _, root := range roots {
		if root, err := filepath.Abs(root); err == nil {
			options.Roots = append(options.Roots, root)
		}
	}
	m.rules, err = rules.Load(configFile, options)
	return err
}

// Stop ends all background use of the pool. It needs no earlier Start.
func (m *Manager) Stop() {
	m.wanted.stop()
	m.pins.stop()
}
