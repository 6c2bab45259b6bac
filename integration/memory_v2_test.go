package integration

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// nameLooker has the kernel remember long names that do not exist, until its cgroup holds
// 244 MiB. That is past the point at which a cache gives way, and short of any reclaim.
var nameLooker = rig.NewChild("name looker", func(args []string) error {
	membership, err := os.ReadFile("/proc/self/cgroup")
	if err = errors.Join(err, os.Chdir(args[0])); err != nil {
		return err
	}
	usage := "/sys/fs/cgroup" + strings.TrimSpace(strings.TrimPrefix(string(membership), "0::")) + "/memory.current"
	for name, used := 0, 0; used < 244<<20; {
		for range 1000 {
			name++
			_ = unix.Access(fmt.Sprintf("%0255d", name), unix.F_OK)
		}
		text, err := os.ReadFile(usage)
		if err = errors.Join(err, errorOf(fmt.Sscan(string(text), &used))); err != nil {
			return err
		}
	}
	time.Sleep(time.Second) // the longest pause between the daemon's looks
	return nil
})

func TestCacheSizeUnderTheLimitsOfCgroupV2(t *testing.T) {
	for _, limit := range []string{"memory.max", "memory.high"} {
		t.Run(limit, func(t *testing.T) {
			group := rig.NewCgroup(t, 1<<40)
			if !group.Unified() {
				t.Skip("the memory controller is of version 1; make test-vm runs this")
			}
			group.Set(limit, "256M")
			limited := rig.Runner{Cgroup: group}
			m := rig.NewMount(t, rig.Options{Runner: limited, Flags: []string{"--cache-size=50%", "--min-cache-size=16M", "--compress=off"}})
			expectSame(t, "half of the limit", m.Stats().CacheSize, 128<<20)
			createPath(t, m.BackingPath("table"), nil).truncate(120 << 20)
			rig.Run(t, m.Binary, "warm", m.Path("table"))

			expectSame(t, "looking for names", limited.StartChild(t, nameLooker, rig.Dir(t)).Wait().Code, 0)
			if slab := group.Stat("slab_reclaimable"); slab < 64<<20 {
				t.Fatalf("the names take only %d bytes, so the run says nothing of them", slab)
			}
			if strings.Contains(m.Log(), "memory is short") {
				t.Fatal("the cache has given way to memory that the kernel can reclaim")
			}

			hog := limited.StartChild(t, memoryHog)
			rig.Eventually(t, "room for the other program", func() bool { return hog.Stdout() != "" || hog.Exited() })
			if size := m.Stats().CacheSize; hog.Exited() || size > 96<<20 {
				t.Fatalf("beside a program of 160 MiB (ended: %t), the cache has %d bytes", hog.Exited(), size)
			}
			hog.Kill()
			rig.Eventually(t, "the cache to grow back", func() bool { return strings.Contains(m.Log(), "grown back to 128 MiB") })
		})
	}
}
