package integration

import (
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestWarmFindsRoomInAFullCache(t *testing.T) {
	flags := []string{"--policy=auto", "--policy=lru", "--policy=clock", "--allocator=mgr", "--allocator=global"}
	for _, flag := range flags[:rig.Scale(2, len(flags))] {
		t.Run(flag, func(t *testing.T) {
			m := mountForHints(t, "", flag, "--compress=off")
			m.create("db/known", hintFrames/4)
			m.create("db/new", hintFrames/2)
			m.create("favoured", hintFrames/8)
			m.mustSteer("hint", "favoured", "priority=high")
			m.touch("favoured", hintFrames/8)
			m.touch("db/known", hintFrames/4)
			m.crowd()
			wantText(t, m.mustSteer("warm", "db"), "100.0% cached")
			m.wantResident("favoured", hintFrames/8)

			// Pages that nobody reads after all give way again.
			for range 3 {
				m.crowd()
			}
			if left := m.FileStats("db/new").ResidentPages; left > hintFrames/8 {
				t.Errorf("%d unused pages are still cached", left)
			}
		})
	}
}
