package integration

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// This file tests that the library does not change what a program does.

func TestLibraryRespectsWhatAProgramDoesToItself(t *testing.T) {
	t.Parallel()
	m, program := numberedMount(t, "--cache-size=64MiB"), clientProgram(t, "confined")
	steerFile(t, m, "warm", "a")
	for _, c := range []struct {
		way       string
		env       []string
		leastHits int64 // 0 for none at all
	}{
		{"filter first", nil, 0},
		{"filter later", nil, 150},
		{"inherit a filter", nil, 0},
		{"inherit a mild filter", nil, 0},
		{"inherit a mild filter", []string{"DBCACHEFS_TRUST_SECCOMP=1"}, 50},
		{"ask for filters", nil, 50},
		{"lock memory", nil, 550},
		{"limit address space", nil, 50},
	} {
		t.Run(c.way, func(t *testing.T) {
			m.ExpectLog("limit of address space")
			steerFile(t, m, "evict", "b")
			before := m.Stats().ClientHits
			rig.Runner{Dir: m.Point, Env: c.env}.Preloaded(t).Run(t, "setpriv", "--bounding-set=-ipc_lock", program, c.way)
			if hits := m.Stats().ClientHits - before; hits < c.leastHits || c.leastHits == 0 && hits > 0 {
				t.Errorf("%d hits in the client, want %d", hits, c.leastHits)
			}
		})
	}
}

func TestLibraryIsChargedLittleMemory(t *testing.T) {
	t.Parallel()
	volume := rig.NewSlowLoop(t, rig.LoopOptions{Size: 64 << 20})
	for _, name := range []string{"a", "b"} {
		putContent(t, volume.Dir+"/"+name, numbered(name[0], 0, numberedSize))
	}
	m := mountOnVolume(t, volume.Loop, "--cache-size=4MiB")
	volume.SetSpeed(rig.CloudVolume) // so that all threads miss at once
	charge := func(r rig.Runner) int {
		kib, err := strconv.Atoi(r.Run(t, "taskset", "--cpu-list", "0,1", clientProgram(t, "confined"), "print charge"))
		rig.Check(t, err)
		return kib
	}
	if added := charge(rig.Runner{Dir: m.Point}.Preloaded(t)) - charge(rig.Runner{Dir: m.Point}); added >= 2048 {
		t.Errorf("the library adds %d KiB of private writable memory", added)
	}
}

func TestLibraryTakesAdviceAndGoesOnServing(t *testing.T) {
	t.Parallel()
	m := numberedMount(t)
	steerFile(t, m, "warm", "a")
	rig.Runner{Dir: m.Point}.Preloaded(t).Run(t, clientProgram(t, "confined"), "advise")
	expectSame(t, "hits in the client", m.Stats().ClientHits, 300)
	expectSame(t, "READ requests", readRequests(m), 0)
}

func TestLibraryKeepsNoMemoryAfterTheMount(t *testing.T) {
	t.Parallel()
	m, a := numberedMount(t), startAgent(t, plainLibrary(t), rig.Runner{})
	steerFile(t, m, "warm", "a")
	f := a.openForMisses(m)
	f.must(agentRequest{Call: callClose}, nil)
	held := func() (bytes int64) {
		dir := fmt.Sprintf("/proc/%d/map_files/", a.PID)
		entries, err := os.ReadDir(dir)
		rig.Check(t, err)
		for _, entry := range entries {
			var st unix.Stat_t
			if target, _ := os.Readlink(dir + entry.Name()); strings.Contains(target, "memfd:") && unix.Stat(dir+entry.Name(), &st) == nil {
				bytes += st.Blocks * 512
			}
		}
		return bytes
	}
	if before := held(); before < numberedSize {
		t.Fatalf("the client maps only %d bytes of the cache", before)
	}
	m.Unmount()
	expectSame(t, "bytes that the idle client keeps", held(), 0)
}

func TestLibraryServesAProgramThatIsLinkedWithMusl(t *testing.T) {
	t.Parallel()
	m, dir := numberedMount(t), rig.Dir(t)
	steerFile(t, m, "warm", "a")
	rig.Run(t, rig.Tool(t, "musl-gcc"), "-o", dir+"/reader", "testdata/client/reader.c")
	// The shell has glibc, and passes the same library on.
	rig.Runner{Dir: m.Point}.Preloaded(t).Run(t, "sh", "-c", dir+"/reader; exit $?")
	expectSame(t, "hits in the client", m.FileStats("a").ClientHits, 200)
	if requests := readRequests(m); requests > 50 {
		t.Errorf("%d of 200 reads of an uncached file went through FUSE", requests)
	}
}

// Each script runs in a fresh copy of one directory, with and without the library.
var debianPrograms = []string{
	"cat data text | sha256sum",
	"head -c 70000 data | md5sum; tail -c 70000 data | md5sum; tail -n 3 text",
	"dd if=data of=copy bs=4097 skip=3 seek=2 status=none; dd if=text of=data bs=512 count=40 oflag=dsync conv=notrunc status=none",
	"cp data copy; cp --sparse=always --reflink=never data sparse; cmp data copy",
	"install -m 640 data copy; stat -c '%n %s %a' copy",
	"split -n 3 data part; wc part*",
	"od -j 100000 -N 64 data; tac text | head -n 2",
	"sort -r -S 64K -T . text | uniq -c | cksum",
	"grep -c 7 text; grep -rl 19999 .",
	"sed -i s/1/one/ text; awk '{ n += length } END { print n }' text",
	"sed 5d text > other; diff text other",
	"find . -type f -print0 | sort -z | xargs -0 -P 2 -n 1 cksum | sort",
	"tar c --mtime=@0 data text > all.tar; mkdir out; tar xf all.tar -C out",
	"gzip -nk data; gzip -t data.gz",
	"xz -T2 -0k data; xz -dc data.xz | cksum",
	"zstd -qT2 data; zstd -dc data.zst | cksum",
	"rsync --inplace --no-whole-file text data; rsync text copy",
	"git init -q; git add .; git write-tree; git fsck 2>/dev/null; rm -rf .git",
	"perl -e 'open F, q(+<), q(data); sysseek F, 5000, 0; sysread F, $b, 9000; syswrite F, $b; fork or exit; wait; print length $b'",
	`bash -c 'exec 5<text; read -u 5 a; (read -u 5 b; echo $b); read -u 5 c; exec 5<data; echo $a $c; ulimit -n; ulimit -n 99; ulimit -n'`,
	`sqlite3 db 'pragma journal_mode=wal; create table t as select value from generate_series(1, 50000); vacuum; select sum(value) from t'; rm db*`,
	"truncate -s 4M image; mkfs.ext4 -qF image; e2fsck -fn image >/dev/null 2>&1; echo $?; rm image",
	"mkdir lm; printf 'k\\nv\\n' | mdb_load -T lm; mdb_dump lm; rm -r lm",
	"ldb --db=rocks --create_if_missing put k v; ldb --db=rocks compact; ldb --db=rocks get k; rm -r rocks",
	"cc -O1 -o program program.c; ./program; rm program",
	"make -s -f /dev/stdin <<E\nall:\n\tcksum data\nE",
	"flock data cksum data; timeout 20 nice cksum text",
	"file data text program.c",
	"setfattr -n user.note -v 1 data; getfattr -n user.note data; cksum data",
	// Sandboxed.
	"printf '.TH A 1\\n.SH NAME\\na\\n' > a.1; gzip -n a.1; MANWIDTH=60 man -l a.1.gz",
	"bwrap --ro-bind / / --proc /proc --unshare-all cksum data",
	"bwrap --ro-bind / / --tmpfs /proc cksum data",
	"unshare --user --map-root-user --pid --fork cksum data",
	"setpriv --reuid=nobody --regid=nogroup --clear-groups --no-new-privs cksum data",
	"prlimit --as=300000000 --nofile=5 cksum data",
	// Instrumented.
	"valgrind -q --error-exitcode=9 head -c 9 text",
	"cc -fsanitize=address,undefined -o program program.c; ./program; ./program overflow 2>&1 | grep -c stack-buffer-overflow.on; rm program",
	"cc -fsanitize=thread -o program program.c; setarch -R ./program; rm program",
	"strace -f -o /dev/null cksum data",
	`fakeroot sh -c 'chown 7 data; perl -e "open F, q(data); sysread F, \$b, 9; print +(stat F)[4]"'`,
	"LD_PRELOAD=\"$LD_PRELOAD libeatmydata.so\" strace -qqe fdatasync,fsync dd if=text of=data count=9 conv=notrunc,fsync status=none",
}

const smallProgram = `#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>
int main(int count, char **arguments) {
	char bytes[9] = {0};
	long length = pread(open("text", O_RDONLY), bytes, count > 1 ? 64 + count : 8, 0);
	printf("%ld %s\n", length, bytes);
}
`

func TestLibraryChangesNothingThatDebiansProgramsDo(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	m := rig.New(t, "--cache-size=8MiB")
	m.ExpectLog("goes through FUSE")
	var text []byte
	for line := range 20000 {
		text = fmt.Appendln(text, line)
	}
	run := func(r rig.Runner, script string) string {
		r.Dir = m.Path("work")
		rig.Check(t, os.Mkdir(r.Dir, 0o755))
		defer os.RemoveAll(r.Dir)
		for name, content := range map[string][]byte{"data": rig.Compressible(1, 300_000), "text": text, "program.c": []byte(smallProgram)} {
			rig.Check(t, os.WriteFile(r.Dir+"/"+name, content, 0o644))
		}
		result := r.Try(t, "sh", "-ec", script)
		files := rig.Runner{Dir: r.Dir}.Run(t, "sh", "-c", "find . -type f | sort | xargs cksum")
		if result.Code > 1 || result.Code == 1 && !strings.Contains(script, "diff") {
			t.Errorf("%s: exit status %d: %s", script, result.Code, result.Stderr)
		}
		return fmt.Sprintf("%+v\n%s", result, files)
	}
	served := 0
	for _, script := range debianPrograms {
		before := m.Stats().ClientHits
		expectSame(t, script, run(rig.Runner{}.Preloaded(t), script), run(rig.Runner{}, script))
		if m.Stats().ClientHits > before {
			served++
		}
	}
	if served < len(debianPrograms)/2 {
		t.Errorf("the library served only %d of %d scripts", served, len(debianPrograms))
	}
}
