package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

type finding struct {
	Kind, Problem, Remedy string
	PIDs                  []int
}

// consult returns doctor's findings, once its status has been checked against them.
func consult(t *testing.T, r rig.Runner, m *rig.Mount) []finding {
	t.Helper()
	result := r.Try(t, m.Binary, "doctor", "--json", "--interval=500ms", m.Point)
	var diagnosis struct {
		Healthy  bool
		Findings []finding
	}
	err := json.Unmarshal([]byte(result.Stdout), &diagnosis)
	if err != nil || result.Code != min(len(diagnosis.Findings), 1) || diagnosis.Healthy != (result.Code == 0) {
		t.Fatalf("%v: %+v", err, result)
	}
	return diagnosis.Findings
}

// wantFinding checks that doctor finds one thing only. It asks again while it finds
// nothing, since a crowded machine may keep a reader from being busy.
func wantFinding(t *testing.T, r rig.Runner, m *rig.Mount, kind string, parts ...string) finding {
	t.Helper()
	var found []finding
	rig.Eventually(t, "a finding", func() bool { found = consult(t, r, m); return len(found) > 0 })
	if len(found) != 1 || found[0].Kind != kind {
		t.Fatalf("got %+v, want only %s", found, kind)
	}
	wantText(t, found[0].Problem+" "+found[0].Remedy, parts...)
	return found[0]
}

func wantNoFinding(t *testing.T, m *rig.Mount) {
	t.Helper()
	if found := consult(t, rig.Runner{}, m); len(found) > 0 {
		t.Errorf("got %+v", found)
	}
}

// tableMount has a table of 4 MiB that every user may read.
func tableMount(t *testing.T, flags ...string) *rig.Mount {
	m := rig.New(t, flags...)
	rig.Check(t, os.WriteFile(m.BackingPath("table"), rig.Random(1, 4<<20), 0o644))
	return m
}

// keepReading runs a command until the test ends, and returns once it reads.
func keepReading(t *testing.T, r rig.Runner, m *rig.Mount, command ...string) *rig.Process {
	before := m.Stats().CallerReads
	r.Dir = m.Point
	p := r.Start(t, command[0], command[1:]...)
	t.Cleanup(p.Kill)
	rig.Eventually(t, "reads", func() bool {
		if p.Exited() {
			t.Fatalf("the reader has ended: %s", p.Stderr())
		}
		return m.Stats().CallerReads > before+100
	})
	return p
}

// randomReads pause a little, to leave the processors to other tests.
func randomReads(more ...string) []string {
	return append([]string{"fio", "--name=job", "--readonly", "--thread", "--filename=table", "--rw=randread", "--bs=4k", "--norandommap",
		"--time_based", "--runtime=170", "--thinktime=300us", "--invalidate=0", "--fadvise_hint=0"}, more...)
}

// compileReader builds a program that runs the statement for ever, with the table open as f.
func compileReader(t *testing.T, statement string, ccFlags ...string) string {
	path := filepath.Join(rig.Dir(t), "reader")
	source := `#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>
int main(void) { char b[4096]; FILE *f = fopen("table", "r"); for (;; usleep(300)) { ` + statement + `; } }`
	rig.Runner{Stdin: source}.Run(t, "cc", append([]string{"-x", "c", "-", "-o", path}, ccFlags...)...)
	return path
}

func TestDoctorExplainsReadsThroughFUSE(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	plain, preloaded, nobody := rig.Runner{}, rig.Runner{}.Preloaded(t), rig.Runner{User: rig.Account(t, "nobody")}
	preload := func(path string) rig.Runner { return rig.Runner{Env: []string{"LD_PRELOAD=" + path}} }
	const allowAll = `static int once; if (!once++) prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
		&(struct sock_fprog){1, &(struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)}); `
	for name, c := range map[string]struct {
		runner     rig.Runner
		command    []string
		kind, text string
	}{
		"not preloaded":   {plain, randomReads(), "not_preloaded", "dbcachefs exec"},
		"wrong path":      {preload("/nowhere/libdbcachefs.so"), randomReads(), "not_preloaded", "can read the library at that path"},
		"static":          {preloaded, []string{compileReader(t, "pread(fileno(f), b, sizeof b, 0)", "-static")}, "static_program", "linked dynamically"},
		"fread":           {preloaded, []string{compileReader(t, "if (!fread(b, sizeof b, 1, f)) rewind(f)")}, "other_calls", "fread"},
		"libaio":          {preloaded, randomReads("--ioengine=libaio", "--direct=1"), "asynchronous_io", "innodb_use_native_aio=0"},
		"io_uring":        {preloaded, randomReads("--ioengine=io_uring"), "asynchronous_io", "io_method"},
		"seccomp":         {preloaded, []string{compileReader(t, allowAll+"pread(fileno(f), b, sizeof b, 0)")}, "library_aside", "DBCACHEFS_TRUST_SECCOMP=1"},
		"address space":   {preloaded, append([]string{"prlimit", "--as=2000000000"}, randomReads()...), "library_refused", "address space"},
		"no right":        {nobody.Preloaded(t), randomReads(), "library_refused", "--clients"},
		"another version": {preload(editedLibrary(t, "layout.h", "#define SHARED_VERSION ", "#define SHARED_VERSION 1000 + ")[0]), randomReads(), "library_refused", "one release"},
		"another namespace": {
			preloaded, append([]string{"unshare", "--net", "--mount", "sh", "-c", `mount -t tmpfs none /run && exec "$@"`, "sh"}, randomReads()...),
			"library_refused", "namespace",
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := tableMount(t)
			if c.kind == "library_refused" {
				m.ExpectLog("goes through FUSE")
			}
			reader := keepReading(t, c.runner, m, c.command...)
			if f := wantFinding(t, plain, m, c.kind, c.text, fmt.Sprintf("(pid %d)", reader.PID)); !slices.Equal(f.PIDs, []int{reader.PID}) {
				t.Errorf("got %+v", f)
			}
		})
	}
	t.Run("few descriptors", func(t *testing.T) {
		m := tableMount(t)
		rig.Run(t, m.Binary, "hint", m.Path("table"), "cache=off")
		keepReading(t, preloaded, m, append([]string{"prlimit", "--nofile=1024:1024"}, randomReads()...)...)
		wantFinding(t, plain, m, "library_aside", "LimitNOFILE")
	})
	t.Run("short-lived", func(t *testing.T) {
		m := tableMount(t)
		keepReading(t, plain, m, "sh", "-c", "while dd if=table of=/dev/null bs=4k count=20 status=none; do sleep 0.02; done")
		wantFinding(t, plain, m, "short_lived", "dbcachefs exec")
	})
}

func TestDoctorHidesOtherUsers(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m, nobody := tableMount(t), rig.Runner{User: rig.Account(t, "nobody")}
	rig.Check(t, os.WriteFile(m.BackingPath("secret"), rig.Random(2, 4<<20), 0o600))
	mapAndRead(t, m.Path("secret"))
	reader := keepReading(t, rig.Runner{}, m, randomReads()...)
	f := wantFinding(t, nobody, m, "unseen_readers", "as root")
	if text := nobody.Try(t, m.Binary, "doctor", "--interval=300ms", m.Point).Stdout; len(f.PIDs) > 0 ||
		strings.Contains(text, "fio") || strings.Contains(text, "secret") || strings.Contains(text, "pid") {
		t.Errorf("another user is shown %+v:\n%s", f, text)
	}
	reader.Kill()
	own := keepReading(t, nobody, m, randomReads()...)
	wantFinding(t, nobody, m, "not_preloaded", fmt.Sprintf("fio (pid %d)", own.PID))
}

func TestDoctorFindsNothingWhenAllIsWell(t *testing.T) {
	t.Parallel()
	m := tableMount(t, "--cache-size=16M")
	wantNoFinding(t, m)
	keepReading(t, rig.Runner{}.Preloaded(t), m, randomReads()...)
	result := m.CLI("doctor", "--interval=500ms", m.Point)
	expectSame(t, "the status", result.Code, 0)
	wantText(t, strings.ReplaceAll(result.Stdout, "\n", " "), "All is well.", "fits in the cache")

	// The daemon reads ahead of a scan, so some of its reads go through FUSE.
	looping := tableMount(t, "--cache-size=2M")
	keepReading(t, rig.Runner{}.Preloaded(t), looping, randomReads("--rw=read", "--bs=8k", "--thinktime=50us")...)
	rig.Eventually(t, "a few passes", func() bool { return looping.Stats().CallerReadBytes > 16<<20 })
	for _, f := range consult(t, rig.Runner{}, looping) {
		if f.Kind != "no_gain" { // which is true of so small a cache, whose read-ahead is short
			t.Errorf("got %+v", f)
		}
	}

	wantRefusal(t, m.CLI("doctor", rig.Dir(t)), 1, "not on a dbcachefs mount")
	wantRefusal(t, m.CLI("doctor", m.Path("table")), 1, "is a file")
	wantRefusal(t, m.CLI("doctor", "--interval=1h", m.Point), 2, "--interval")
}

// mapAndRead keeps a file mapped until the test ends.
func mapAndRead(t *testing.T, path string) {
	file, err := os.Open(path)
	rig.Check(t, err)
	defer file.Close()
	data, err := unix.Mmap(int(file.Fd()), 0, 4<<20, unix.PROT_READ, unix.MAP_SHARED)
	rig.Check(t, err)
	t.Cleanup(func() { rig.Check(t, unix.Munmap(data)) })
	rig.Check(t, unix.Madvise(data, unix.MADV_POPULATE_READ))
}

func TestDoctorJudgesTheSettings(t *testing.T) {
	t.Parallel()
	plain := rig.Runner{}
	readAtRandom := func(m *rig.Mount) {
		rig.Fio(t, m.Point, "--filename=table", "--rw=randread", "--bs=4k", "--size=4m", "--io_size=20m", "--norandommap", "--fadvise_hint=0", "--invalidate=0")
	}
	for _, c := range []struct{ mount, database, want string }{{"64K", "4096", "--page-size 4KiB"}, {"4K", "16384", "--page-size 16KiB"}} {
		t.Run("pages of "+c.mount, func(t *testing.T) {
			m := rig.New(t, "--page-size", c.mount)
			rig.Run(t, "sqlite3", m.Path("shop.db"), "pragma page_size="+c.database+"; create table t (x)")
			wantFinding(t, plain, m, "page_size", c.want)
		})
	}
	t.Run("pages larger than the reads", func(t *testing.T) {
		m := tableMount(t, "--page-size=64K", "--cache-size=1M")
		readAtRandom(m)
		if found := consult(t, plain, m); !slices.ContainsFunc(found, func(f finding) bool { return f.Remedy == "Mount with --page-size 4KiB." }) {
			t.Errorf("got %+v", found)
		}
	})
	t.Run("mapped", func(t *testing.T) {
		m := tableMount(t)
		mapAndRead(t, m.Path("table"))
		wantFinding(t, plain, m, "cached_twice", "4 MiB", m.Path("table"), "cache=kernel", fmt.Sprint("pid ", os.Getpid()))
	})
	t.Run("mapped and left to the kernel", func(t *testing.T) {
		m := tableMount(t)
		rig.Run(t, m.Binary, "hint", m.Path("table"), "cache=kernel")
		mapAndRead(t, m.Path("table"))
		wantNoFinding(t, m)
	})
	t.Run("faults of a mapping", func(t *testing.T) {
		m := tableMount(t, "--cache-size=8M")
		keepReading(t, plain.Preloaded(t), m, compileReader(t, `char *p = mmap(0, 4096, PROT_READ, MAP_SHARED, fileno(f), 0);
			b[0] = *(volatile char *)p; munmap(p, 4096); posix_fadvise(fileno(f), 0, 0, POSIX_FADV_DONTNEED)`))
		wantFinding(t, plain, m, "kernel_reads", "mmap_size=0")
	})
	t.Run("tmpfs", func(t *testing.T) {
		wantFinding(t, plain, rig.NewMount(t, rig.Options{Backing: memoryDisk(t)}), "cached_twice", "tmpfs")
	})
	t.Run("too large for its cgroup", func(t *testing.T) {
		m := rig.NewMount(t, rig.Options{Runner: rig.Runner{Cgroup: rig.NewCgroup(t, 128<<20)}, Flags: []string{"--cache-size=120M"}})
		m.ExpectLog("the kernel may kill")
		wantFinding(t, plain, m, "memory", "cgroup", "128 MiB", "resize")
		rig.Run(t, m.Binary, "resize", m.Point, "64M")
		wantNoFinding(t, m)
	})
	t.Run("too large beside the database", func(t *testing.T) {
		inside := rig.Runner{Cgroup: rig.NewCgroup(t, 160<<20)}
		m := rig.NewMount(t, rig.Options{Runner: inside, Flags: []string{"--cache-size=100M"}})
		inside.Run(t, "fallocate", "--length=60M", memoryDisk(t)+"/pool")
		wantFinding(t, plain, m, "memory", "yet to take 100 MiB", "--min-cache-size")
	})
	t.Run("no gain", func(t *testing.T) {
		m := tableMount(t, "--cache-size=1M")
		readAtRandom(m)
		wantFinding(t, plain, m, "no_gain", "do not compress", "--cache-size")
	})
	t.Run("no gain without compression", func(t *testing.T) {
		m := tableMount(t, "--cache-size=1M", "--compress=off")
		readAtRandom(m)
		wantFinding(t, plain, m, "no_gain", "--compress on")
	})
	t.Run("slow disk", func(t *testing.T) {
		disk, cgroup := rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20}), rig.NewCgroup(t, 1<<30)
		m := newDiskMount(t, rig.Runner{Cgroup: cgroup}, disk.Dir, 8<<20)
		m.ExpectLog(slowDiskWarning)
		cgroup.ThrottleReads(disk, 10, 100<<20)
		rig.Eventually(t, "the verdict", func() bool { m.lookups(300); return m.Stats().DiskCache.State == report.DiskSlow })
		if found := consult(t, plain, m.Mount); !slices.ContainsFunc(found, func(f finding) bool { return strings.Contains(f.Problem, "slower than the volume") }) {
			t.Errorf("got %+v", found)
		}
	})
}
