package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func TestOutputsReplaceNoOtherFile(t *testing.T) {
	dir := rig.Dir(t)
	in := rig.Runner{Dir: dir}
	rig.SQLite(t, dir+"/precious.db", "create table t(x); insert into t values (1)")
	in.Run(t, "sh", "-ec", `mkdir db; ln -s precious.db link.csv; gzip -k precious.db; seq 100 > pages; echo 'version = 1' > rules.toml
		echo '<!doctype html><title>Mine</title>' > index.html`)
	const checksums = "cksum precious.db precious.db.gz pages rules.toml index.html; stat -c %a precious.db"
	before := in.Run(t, "sh", "-c", checksums)
	t.Cleanup(func() { // in case that one was not refused
		if mountsAt(t, dir+"/db") > 0 {
			rig.Detach(t, dir+"/db")
		}
	})
	for args, text := range map[string]string{
		"mount --trace precious.db db":                       "precious.db exists and is not a trace",
		"mount --trace link.csv db":                          "is not a trace",
		"mount --trace precious.db.gz db":                    "is not a trace",
		"mount --trace pages db":                             "is not a trace",
		"mount --log-file precious.db db":                    "is not a log",
		"mount --log-file rules.toml --config rules.toml db": "another flag names",
		"mount --log-file new --trace ./new db":              "another flag names",
		"mount --state-dir precious.db db":                   "state directory",
		"advise --html precious.db pages":                    "is not an earlier report",
		"advise --html index.html pages":                     "is not an earlier report",
		"advise --html db pages":                             "is a directory",
	} {
		t.Run(args, func(t *testing.T) { wantRefusal(t, in.Try(t, rig.Binary(t), strings.Fields(args)...), 1, text) })
	}
	if after := in.Run(t, "sh", "-c", checksums); after != before {
		t.Errorf("files have changed from\n%sto\n%s", before, after)
	}
}

func TestOutputsRefuseABlockDevice(t *testing.T) {
	device, err := os.ReadFile(rig.NewLoop(t, rig.LoopOptions{Size: 64 << 20}).Sysfs("uevent"))
	rig.Check(t, err)
	_, name, _ := strings.Cut(string(device), "DEVNAME=")
	pages := rig.Dir(t) + "/pages"
	rig.Check(t, os.WriteFile(pages, []byte("1\n"), 0o644))
	wantRefusal(t, rig.Try(t, rig.Binary(t), "advise", "--html", "/dev/"+strings.Fields(name)[0], pages), 1, "is a block device")
}

func TestOutputsReplaceTheirOwnKind(t *testing.T) {
	dir := rig.Dir(t)
	rig.Check(t, os.WriteFile(dir+"/trace.csv.gz", nil, 0o644))
	rig.Check(t, os.WriteFile(dir+"/log", []byte("an earlier line\n"), 0o644))
	m := mountForHints(t, "", "--trace="+dir+"/trace.csv.gz", "--log-file="+dir+"/log")
	m.create("table", 8)
	m.touch("table", 8)
	wantRefusal(t, m.CLI("mount", "--trace="+dir+"/trace.csv.gz", rig.Dir(t)), 1, "another mount is recording")
	m.Remount()
	m.touch("table", 3)
	m.Unmount()
	if lines := strings.Count(rig.Run(t, "zcat", dir+"/trace.csv.gz"), "\n"); lines != 4 {
		t.Errorf("the second trace has %d lines, want a header and 3 reads", lines)
	}
	for range 2 {
		rig.Run(t, m.Binary, "advise", "--html", dir+"/report.html", dir+"/trace.csv.gz")
	}
	rig.Check(t, os.WriteFile(dir+"/saved.csv", []byte("\ufeff\r\nPID,Op,File,Offset,Length\r\n1,read,a,0,1\r\n"), 0o644))
	rig.New(t, "--trace="+dir+"/saved.csv")
}

func TestSimulateUnderAMemoryCap(t *testing.T) {
	trace := rig.Dir(t) + "/trace.csv"
	var text strings.Builder
	text.WriteString("pid,op,file,offset,length\n")
	for i := range 3000 {
		fmt.Fprintf(&text, "1,read,a,%d,8192\n2,read,b,%d,4096\n", i%1000*8192, i*i%1009*4096)
	}
	rig.Check(t, os.WriteFile(trace, []byte(text.String()), 0o644))
	capped := func(args ...string) rig.Result {
		return rig.Try(t, "prlimit", append([]string{"--data=400000000", rig.Binary(t)}, args...)...)
	}
	huge := capped("simulate", "--json", "--frames=200000000", trace)
	// The largest pool that is simulated as it is evicts nothing either.
	want := strings.Replace(rig.Run(t, rig.Binary(t), "simulate", "--json", "--frames=200000", trace), "200000", "200000000", 1)
	if huge.Code != 0 || huge.Stdout != want {
		t.Errorf("got %+v, want %s", huge, want)
	}

	// Each line reads 256 MiB that no other line does.
	text.Reset()
	text.WriteString("pid,op,file,offset,length\n")
	for i := range 3000 {
		fmt.Fprintf(&text, "1,read,a,%d,%d\n", i<<28, 1<<28)
	}
	rig.Check(t, os.WriteFile(trace, []byte(text.String()), 0o644))
	wantRefusal(t, capped("simulate", "--frames=200000000", trace), 1, "cannot simulate 200000000 frames", "ulimit -d leaves")
	// These tables fit while they are empty, but not as they fill.
	filling := capped("simulate", "--frames=4000000", trace)
	if filling.Code != 1 || !strings.Contains(filling.Stderr, "ulimit -d has no more") || strings.Contains(filling.Stderr, "goroutine") {
		t.Errorf("when memory runs out: %+v", filling)
	}
}

func TestLongAnalysesShowProgress(t *testing.T) {
	var commands []*rig.Process
	var inputs []*os.File
	for _, args := range [][]string{{"simulate", "--frames=4"}, {"advise"}} {
		pipe := rig.Dir(t) + "/pipe"
		rig.Check(t, unix.Mkfifo(pipe, 0o600))
		commands = append(commands, rig.Runner{}.Start(t, rig.Binary(t), append(args, "--json", pipe)...))
		input, err := os.OpenFile(pipe, os.O_WRONLY, 0)
		rig.Check(t, err)
		inputs = append(inputs, input)
	}
	for i, command := range commands {
		rig.Eventually(t, "a line of progress", func() bool { return strings.Contains(command.Stderr(), "reading (") })
		_, err := inputs[i].WriteString("1\n2\n1\n")
		rig.Check(t, err)
		rig.Check(t, inputs[i].Close())
		if result := command.Wait(); result.Code != 0 || !json.Valid([]byte(result.Stdout)) {
			t.Errorf("after the progress: %+v", result)
		}
	}
}

func TestAdviseNamesFilesThatTheMountHasForgotten(t *testing.T) {
	m := mountForHints(t, "")
	m.create("sort.tmp", 64)
	m.touch("sort.tmp", 64)
	rig.Check(t, os.Remove(m.Path("sort.tmp")))
	rig.Eventually(t, "the mount to forget the file", func() bool { return m.Stats().Files == 0 })
	wantText(t, m.mustSteer("advise", "."), "sort.tmp (deleted)")
}

func TestStatsExpectsFewMissesInAnIndexThatIsNearlyCached(t *testing.T) {
	backing := rig.Dir(t)
	rig.SQLite(t, backing+"/db", deepTable)
	m := mountForHints(t, backing, "--cache-size=32M", "--prefetch=false")
	m.mustSteer("warm", "db")
	m.mustSteer("hint", "db", "advice=dontneed 4KiB 32KiB") // the root is among these
	tree := m.FileStats("db").Tree
	if tree == nil || tree.Lookup.Worst != 4 || tree.Lookup.Best != 0 || tree.ExpectedLookup <= 0 || tree.ExpectedLookup > 0.05 {
		t.Fatalf("the tree is %+v", tree)
	}
	wantText(t, m.mustSteer("stats", "db"), "misses expected 0.02 for a lookup", "lookup 0 to 4")
	const lookups = 500
	if got := float64(lookUp(m, 1, lookups)) / lookups; got > tree.ExpectedLookup {
		t.Errorf("a lookup missed %v times, and %v were expected", got, tree.ExpectedLookup)
	}
}
