package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/internal/workload/advise"
	"github.com/dbcachefs/dbcachefs/internal/workload/sim"
)

func countsOfTrace(t *testing.T, path string) (counts sim.Counts) {
	t.Helper()
	out := rig.Run(t, rig.Binary(t), "simulate", "--json", "--cache-size", "256KiB", "--policy", "lru", "--prefetch=false", path)
	rig.Check(t, json.Unmarshal([]byte(out), &counts))
	return counts
}

// fio logs what it asks for while strace watches it, so the two must agree.
func TestStraceAndIologOfOneJobAgree(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	data := filepath.Join(dir, `é "a" <1>, (b)`)
	rig.Check(t, os.WriteFile(data, rig.Random(1, 1<<20), 0o644))
	for engine, options := range map[string][]string{
		"psync": {"-P", data, "-tt", "-T"}, "sync": {"-P", data, "-ttt", "-xx"}, "pvsync2": {"-P", data, "-r", "-y"},
		"vsync": {"-P", data, "-i", "-n"}, "libaio": {"--trace=io_submit", "-t", "-Y"},
	} {
		iolog, recording := filepath.Join(dir, engine+".iolog"), filepath.Join(dir, engine+".strace")
		rig.Run(t, "strace", append(options, "-f", "-y", "-o", recording, rig.Tool(t, "fio"), "--name=job", "--filename="+data,
			"--ioengine="+engine, "--rw=randrw", "--bs=8k", "--norandommap", "--io_size=4m", "--write_iolog="+iolog)...)
		want := countsOfTrace(t, iolog)
		if want.PageReads < 400 || want.ReadMisses == want.PageReads {
			t.Errorf("%s: fio's log gives %+v", engine, want)
		}
		expectSame(t, engine, countsOfTrace(t, recording), want)
		expectSame(t, "the file's name", askAdvise(t, "--cache-size", "256K", recording).Files[0].Name, data)
	}
}

func TestStraceOfThreadsOnStandardError(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	rig.Check(t, os.WriteFile(dir+"/table", rig.Random(1, 1<<20), 0o644))
	recording := rig.Try(t, "strace", "-f", "-y", "-P", dir+"/table", rig.Tool(t, "fio"), "--name=job", "--filename="+dir+"/table",
		"--thread", "--numjobs=4", "--direct=1", "--rw=randread", "--bs=4k").Stderr
	wantText(t, recording, "<unfinished ...>")
	out := rig.Runner{Stdin: recording}.Run(t, rig.Binary(t), "simulate", "--json", "--cache-size", "2M", "-")
	wantText(t, out, `"frames":512,`, `"page_reads":1024,`)
}

func TestTracesReadTheSameHoweverTheyArrive(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	clean, sheet := "pid,op,file,offset,length\n", "\ufeffsep=;\r\nMonday's reads;;;;\r\n\r\nPID;Op;File;Offset;Length\r\n"
	for i := range 300 {
		clean += fmt.Sprintf("1,read,table,%d,4096\n", i*i%97*4096)
		sheet += fmt.Sprintf("1.0;read;table;%d.0;4096,00\r\n", i*i%97*4096)
	}
	rig.Check(t, os.WriteFile(dir+"/clean", []byte(clean), 0o644))
	rig.Check(t, os.WriteFile(dir+"/sheet", []byte(sheet), 0o644))
	shell := func(script string) string { return rig.Runner{Dir: dir}.Run(t, "sh", "-ec", script, rig.Binary(t)) }
	for frames, cacheSize := range map[string]string{"simulate --frames 16": "simulate --cache-size 64KiB", "advise --frames 16,32": "advise --cache-size '64k, 130 KB'"} {
		want := shell(`"$0" ` + frames + ` - < clean`)
		for _, pack := range []string{"cat", "gzip", "zstd", "xz", "pzstd -q"} {
			expectSame(t, pack+" into "+cacheSize, shell(pack+` < sheet | "$0" `+cacheSize+` -`), want)
		}
	}
	expectSame(t, "a packed file", shell(`xz -k clean; "$0" simulate --frames 16 clean.xz`), shell(`"$0" simulate --frames 16 clean`))
}

func TestTraceRefusalsAndNotes(t *testing.T) {
	t.Parallel()
	const read = "7 pread64(5</t>, \"\", 4096, 0) = 4096\n"
	for _, command := range []string{"simulate", "advise"} {
		run := func(input string, flags ...string) rig.Result {
			return rig.Runner{Stdin: input}.Try(t, rig.Binary(t), append(append([]string{command}, flags...), "-")...)
		}
		wantRefusal(t, run("", "--cache-size=1M"), 1, "standard input: the trace is empty")
		wantRefusal(t, run(strings.Replace(read, "</t>", "", 1), "--cache-size=1M"), 1, "standard input: line 1", "strace -y")
		wantRefusal(t, run(read, "--cache-size=512"), 2, "holds no page")
		wantRefusal(t, run(read, "--cache-size=8000T"), 2, "at most")
		wantRefusal(t, run(read, "--cache-size=1M", "--frames=4"), 2, "not both")
		partial := run(read+"7 write(2</log>, \"\", 9) = 9\n", "--cache-size=1M")
		expectSame(t, "exit status", partial.Code, 0)
		wantText(t, partial.Stderr, "left out 1 of the reads and writes")
	}
}

func TestGuideRecordingARunningPostgreSQL(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	pg := rig.NewPostgres(t, rig.Dir(t)+"/pg")
	pg.Init("--no-sync")
	pg.Start("shared_buffers=1MB", "fsync=off")
	pg.SQL("create table t as select generate_series(1, 100000)")
	table := filepath.Join(pg.Data, pg.RelationPath("t"))
	// The guide's commands, for this cluster.
	script := strings.NewReplacer("/var/lib/postgresql/15/main", pg.Data, "/var/tmp/", "", "dbcachefs advise", rig.Binary(t)+" advise --json").
		Replace(guideBlockList(t, "advise.md", "sh")[0])
	dir := rig.Dir(t)
	recorder := rig.Runner{Dir: dir}.Start(t, "bash", "-c", script)
	rig.Eventually(t, "two scans in the recording", func() bool {
		pg.SQL("select count(*) from t")
		recording, _ := os.ReadFile(dir + "/postgresql.strace") // strace may not have made it yet
		return recorder.Exited() || strings.Count(string(recording), table+">") > 1000
	})
	rig.Run(t, "sh", "-c", `kill $(pgrep -x -P "$0" timeout)`, fmt.Sprint(recorder.PID))
	result := recorder.Wait()
	var report advise.Report
	if err := json.Unmarshal([]byte(result.Stdout), &report); err != nil {
		t.Fatalf("%v: %s", err, result.Stderr)
	}
	expectSame(t, "the busiest file", report.Files[0].Name, table)
	expectSame(t, "the server afterwards", pg.SQL("select count(*) from t"), "100000")
	pg.Stop()
}
