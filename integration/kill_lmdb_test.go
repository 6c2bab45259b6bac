package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestKillUnderLMDB(t *testing.T) {
	t.Parallel()
	for seed, way := range []string{"directory", "file", "writemap"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			program, moments := clientProgram(t, "lmdb_commits", "-llmdb"), rand.New(rand.NewPCG(uint64(seed), 0))
			volume := rig.NewLoop(t, rig.LoopOptions{Size: 256 << 20})
			m := mountForKills(t, volume, false, "--cache-size=256KiB")
			if way != "file" {
				rig.Check(t, os.Mkdir(m.Path("db"), 0o755))
			}
			// LMDB does not sync the names of the files that it makes.
			rig.Run(t, program, m.Path("db"), way, "0", "0")
			rig.Run(t, m.Binary, "sync", m.Point)
			var all []committer
			for round := range rig.Scale(4, 20) {
				for _, runner := range []rig.Runner{{}, rig.Runner{}.Preloaded(t)} {
					first := len(all) * commitsPerClient
					all = append(all, committer{runner.Start(t, program, m.Path("db"), way, fmt.Sprint(first), fmt.Sprint(commitsPerClient)), first})
				}
				clients := all[len(all)-2:]
				awaitCommit(t, clients...)
				sleepUpTo(moments, 150*time.Millisecond)
				killAndRestart(m, volume, round, clients, func() {})
				found := "\n" + rig.Run(t, program, m.Path("db"), way, "0", "0")
				for _, c := range all {
					for n := range c.acknowledged() {
						if !strings.Contains(found, fmt.Sprintf("\n%d\n", c.first+n)) {
							t.Fatalf("round %d has lost commit %d", round, c.first+n)
						}
					}
				}
			}
		})
	}
}
