package memory

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
)

const mib, gib = 1 << 20, 1 << 30

func TestCgroupsOf(t *testing.T) {
	for _, c := range []struct {
		name, membership string
		hierarchy        mountinfo.Info
		want             []cgroup
	}{
		{"v2", "0::/a/b\n", mountinfo.Info{FSType: "cgroup2", Root: "/", Mountpoint: "/cg"},
			[]cgroup{{"/cg/a/b", true}, {"/cg/a", true}, {"/cg", true}}},
		{"v1", "3:cpu:/x\n2:memory:/a\n0::/\n", mountinfo.Info{FSType: "cgroup", Root: "/", Mountpoint: "/cg", VFSOptions: "rw,memory"},
			[]cgroup{{"/cg/a", false}, {"/cg", false}}},
		{"container", "2:memory:/pod/c\n", mountinfo.Info{FSType: "cgroup", Root: "/pod/c", Mountpoint: "/cg", VFSOptions: "memory"},
			[]cgroup{{"/cg", false}}},
		{"another container", "2:memory:/pod/d\n", mountinfo.Info{FSType: "cgroup", Root: "/pod/c", Mountpoint: "/cg", VFSOptions: "memory"}, nil},
		{"other controller", "2:memory:/a\n", mountinfo.Info{FSType: "cgroup", Root: "/", Mountpoint: "/cg", VFSOptions: "cpu"}, nil},
	} {
		if got := cgroupsOf(c.membership, []*mountinfo.Info{&c.hierarchy}); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v; want %v", c.name, got, c.want)
		}
	}
}

func TestReclaimableMemoryOfACgroupCountsAsAvailable(t *testing.T) {
	for unified, files := range map[bool]map[string]string{
		true: {
			"memory.max": "max\n", "memory.high": "1000\n", "memory.current": "900\n",
			"memory.stat": "file 700\nshmem 400\ninactive_file 150\nactive_file 100\nslab_reclaimable 50\nslab_unreclaimable 70\nslab 120\n",
		},
		false: {
			"memory.limit_in_bytes": "1000\n", "memory.usage_in_bytes": "900\n",
			"memory.stat": "active_file 1\ntotal_inactive_file 200\ntotal_active_file 100\n",
		},
	} {
		dir := t.TempDir()
		for name, text := range files {
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		limits := Limits{[]cgroup{{dir, unified}}}
		if l, p := limits.Lowest(), limits.Pressure(); l.Bytes != 1000 || p != (Pressure{400, 100}) {
			t.Errorf("unified %v: limit %+v, pressure %+v", unified, l, p)
		}
	}
}

func TestReclaimableSlabOfVersion1IsALowerBound(t *testing.T) {
	const meminfo = "SReclaimable: 100 kB\nSUnreclaim: 20 kB\nKernelStack: 4 kB\nPageTables: 6 kB\n"
	for kernel, want := range map[int64]int64{10 << 10: 0, 80 << 10: 50 << 10, 500 << 10: 100 << 10} {
		if got := leastReclaimable(kernel, meminfo); got != want {
			t.Errorf("of %d bytes, %d count as reclaimable; want %d", kernel, got, want)
		}
	}
}

func TestParseCacheSize(t *testing.T) {
	half := Find().Lowest().Bytes / 2
	for text, want := range map[string]int64{"50%": half, "\ufeff 50.0 %\r\n": half, "2M": 2 * mib} {
		if got, err := ParseCacheSize(text); got != want || err != nil {
			t.Errorf("%q is %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"%", "0%", "101%", "-5%", "NaN%", "1e1%", "50%%", "5G%", "1,5%"} {
		if got, err := ParseCacheSize(text); err == nil {
			t.Errorf("%q was read as %d", text, got)
		}
	}
}

func TestWarningGoesByTheDaemonsBound(t *testing.T) {
	machine, group := Limit{Bytes: 23*gib + gib/2}, Limit{gib, cgroup{dir: "/cg"}}
	if got := machine.Warning(23 * gib); !strings.Contains(got, "up to 24.9 GiB") || !strings.Contains(got, "below 19.6 GiB") {
		t.Errorf("23 GiB of 23.5: %q", got)
	}
	if got := machine.Warning(19*gib) + group.Warning(918*mib); got != "" || group.Warning(919*mib) == "" {
		t.Errorf("a warning of a cache that fits (%q), or none of one that does not", got)
	}
}

func TestGovernor(t *testing.T) {
	g, now := Governor{Min: 100 * mib, Max: 1000 * mib}, time.Unix(0, 0)
	size := g.Max
	for _, step := range []struct {
		why             string
		wait            time.Duration
		available, want int64 // MiB
	}{
		{"the reserve is free", 0, 108, 1000},
		{"memory is short", 0, 54, 900},
		{"it is too soon to grow", time.Second, 2000, 900},
		{"little has come free", calmTime, 200, 900},
		{"more has", 0, 243, 975},
		{"far too little is left", 0, -2000, 100},
		{"all is free again", 2 * calmTime, 5000, 1000},
	} {
		now = now.Add(step.wait)
		size = g.Next(now, Pressure{step.available * mib, 108 * mib}, size, size)
		if got := (size + mib/2) / mib; got != step.want {
			t.Fatalf("%s: %d MiB, want %d", step.why, got, step.want)
		}
	}
}
