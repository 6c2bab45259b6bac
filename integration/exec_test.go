package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// copyProgram puts dbcachefs in dir/bin, and the library in dir/libraryDir unless that is empty.
func copyProgram(t *testing.T, dir, libraryDir string) (program string) {
	program = filepath.Join(dir, "bin", "dbcachefs")
	rig.Run(t, "install", "-D", rig.Binary(t), program)
	if libraryDir != "" {
		rig.Run(t, "install", "-D", rig.Library(t), filepath.Join(dir, libraryDir, "libdbcachefs.so"))
	}
	return program
}

func TestExecFindsTheLibraryAndItServesReads(t *testing.T) {
	t.Parallel()
	m := rig.New(t)
	rig.SQLite(t, m.Path("db"), "create table t as select value from generate_series(1, 50000)")
	for _, c := range []struct{ prefix, libraryDir string }{{"built", "bin"}, {"installed", "lib"}, {"my programs", "lib"}} {
		link := filepath.Join(rig.Dir(t), "link")
		rig.Check(t, os.Symlink(copyProgram(t, filepath.Join(rig.Dir(t), c.prefix), c.libraryDir), link))
		before := m.Stats().ClientHits
		result := rig.Try(t, link, "exec", "sqlite3", "-init", "/dev/null", m.Path("db"), "select count(*) from t")
		expectSame(t, c.prefix, result, rig.Result{Stdout: "50000\n"})
		rig.Eventually(t, "hits in the client", func() bool { return m.Stats().ClientHits > before })
	}
}

func TestExecBecomesTheCommand(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	program := copyProgram(t, dir, "bin")
	runner := rig.Runner{Stdin: "typed", Env: []string{"LD_PRELOAD=libm.so.6 libdl.so.2"}}
	// Run twice over, it still names the library once.
	p := runner.Start(t, program, "exec", "--", program, "exec", "sh", "-c", `echo $$ $LD_PRELOAD "$@" $(cat); exit 7`, "sh", "--help", "--", "a  b")
	want := fmt.Sprintf("%d libm.so.6:libdl.so.2:%s/bin/libdbcachefs.so --help -- a  b typed\n", p.PID, dir)
	expectSame(t, "result", p.Wait(), rig.Result{Stdout: want, Code: 7})
}

func TestExecWarnsOnceOfAStaticProgram(t *testing.T) {
	t.Parallel()
	m, program := numberedMount(t), copyProgram(t, rig.Dir(t), "bin")
	for _, flag := range []string{"-static", "-static-pie"} {
		result := rig.Runner{Dir: m.Point}.Try(t, program, "exec", clientProgram(t, "reader", flag))
		if result.Code != 0 || strings.Count(result.Stderr, "\n") != 1 || !strings.Contains(result.Stderr, "is a static program") {
			t.Errorf("%s: %+v", flag, result)
		}
	}
}

func TestExecFailsAsAShellDoes(t *testing.T) {
	t.Parallel()
	dir := rig.Dir(t)
	program := copyProgram(t, dir, "bin")
	rig.Check(t, os.WriteFile(dir+"/data", nil, 0o644))
	rig.Check(t, os.WriteFile(dir+"/true", nil, 0o644))
	rig.Run(t, "sh", "-c", `echo 'exit $1' > "$0" && chmod +x "$0"`, dir+"/script")
	runner := rig.Runner{Dir: dir, Env: []string{"PATH=" + dir + ":" + os.Getenv("PATH")}}
	for _, c := range []struct {
		args    []string
		code    int
		message string
	}{
		{[]string{"absent"}, 127, `"absent": command not found`},
		{[]string{"./absent"}, 127, "command not found"},
		{[]string{""}, 127, "command not found"},
		{[]string{"data"}, 126, "permission denied"},
		{[]string{"./data"}, 126, "permission denied"},
		{[]string{"./bin"}, 126, "permission denied"},
		{[]string{"true"}, 0, ""}, // the one later in PATH
		{[]string{"script", "5"}, 5, ""},
		{nil, 2, "usage: dbcachefs exec"},
		{[]string{"--"}, 2, "usage: dbcachefs exec"},
	} {
		result := runner.Try(t, program, append([]string{"exec"}, c.args...)...)
		if result.Code != c.code || !strings.Contains(result.Stderr, c.message) {
			t.Errorf("%q: status %d and %q, want %d and %q", c.args, result.Code, result.Stderr, c.code, c.message)
		}
	}
	wantRefusal(t, rig.Try(t, copyProgram(t, rig.Dir(t), ""), "exec", "true"), 1, "go install does not build it")
	wantRefusal(t, rig.Try(t, copyProgram(t, rig.Dir(t)+"/a:b", "bin"), "exec", "true"), 1, "without a colon")
}
