// Package integration tests the real binary on real mounts.
package integration

import (
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestMain(m *testing.M) {
	rig.OpenFUSEToUsers()
	rig.Main(m.Run)
}
