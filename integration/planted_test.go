package integration

import (
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

// plantedBug is a statement put at the start of a method, in a copy of its file.
type plantedBug struct {
	name, pkg, method, statement string
	caughtBy, caughtIn           string // a test, and its package
	symptom                      string
}

// The quick form plants the first four.
var plantedBugs = []plantedBug{
	{"the pool skips the store's sync", "cache", "writeback.syncStore", "return",
		"TestPowerCutAtEveryStep", "cache", "neither acknowledged nor newer"},
	{"truncation keeps cached pages", "cache", "exclusive.cut", "x.setSize(x.n, size); return",
		"TestModel", "cache", "wrong bytes"},
	{"a synchronous write is not synced", "fusefs", "fileOps.WriteAll", "in.Flags &^= unix.O_SYNC",
		"TestEachWayOfSyncingSurvivesAPowerCut", "integration", "wrong bytes"},
	{"a written page keeps its copy on the disk", "cache/internal/disk", "File.Rewrite", "return",
		"TestModelWithADisk", "cache", "wrong bytes"},
	{"truncation keeps pages on the disk", "cache", "buffers.forgetOnDisk", "return",
		"TestModelWithADisk", "cache", "wrong bytes"},
	{"a write does not stop a fetch for the disk", "cache/internal/disk", "File.outdateFetches", "return",
		"TestNeighbourThatIsWrittenDuringItsFetchStaysOffTheDisk", "cache", "wrong bytes"},
	{"the disk ignores a file's times", "cache/internal/disk", "Cache.Claim", "if f := c.files.kept[version.File]; f != nil { version = f.version }",
		"TestDiskAcrossARestart", "cache", "wrong bytes"},
	{"a client's stale page is kept", "cache", "absorber.stillCurrent", "return true",
		"TestLibraryKeepsNoStalePage", "integration", "wrong bytes"},
	{"a frame changes without a new version", "cache/internal/pagetable", "Table.Retract", "return",
		"TestLibraryNoticesAChangedFrame", "integration", "wrong bytes"},
	{"a failed sync is forgotten", "cache", "writeback.redirty", "n.sync.failures++; n.sync.failure = cause; return",
		"TestPowerCutOnFailingStore", "cache", "neither acknowledged nor newer"},
	{"a changed page keeps its compressed copy", "cache", "compressedTier.dropCopy", "if e := ct.table.At(slot); e.Frame != 0 && e.Is(pagetable.Managed) { return }",
		"TestModel", "cache", "wrong bytes"},
	{"truncation keeps cached pages of a mount", "cache", "exclusive.cut", "x.setSize(x.n, size); return",
		"TestModel", "integration", "wrong bytes"},
	{"a change behind the mount keeps cached pages", "cache", "buffers.dropClean", "return",
		"TestBackingFileChangedBehindTheMountIsNoticedAtOpen", "integration", "wrong bytes"},
	{"fsync does nothing", "fusefs", "fileOps.Fsync", "return fuse.OK",
		"TestKillUnderSQLite", "integration", "acknowledged commits|malformed|integrity_check|no such table"},
	{"a file replaces its own pages, whatever its target", "cache/internal/replace", "Manager.passingThrough",
		"for _, part := range candidates { if needy != nil && part.account == needy.account { return part } }",
		"TestTheTargetsDecideEvenWhenTheyAreWrong", "internal/workload/sim", "its target is"},
	{"another file gives up the frame, whatever its target", "cache/internal/replace", "Manager.passingThrough",
		"for _, part := range candidates { if needy != nil && part.account != needy.account { return part } }",
		"TestTheTargetsDecideEvenWhenTheyAreWrong", "internal/workload/sim", "its target is"},
	{"the backing file is never synced", "fusefs/internal/backing", "File.Sync", "return nil",
		"TestEachWayOfSyncingSurvivesAPowerCut", "integration", "wrong bytes"},
}

// overlay returns the flag that makes the go command build with the bug.
func (b plantedBug) overlay(t *testing.T) string {
	paths, err := filepath.Glob(filepath.Join("..", b.pkg, "*.go"))
	rig.Check(t, err)
	for _, path := range paths {
		source, err := os.ReadFile(path)
		rig.Check(t, err)
		at := bodyOffset(t, source, b.method)
		if at < 0 {
			continue
		}
		dir := rig.Dir(t)
		putContent(t, dir+"/planted.go", slices.Concat(source[:at], []byte(b.statement+";"), source[at:]))
		original, err := filepath.Abs(path)
		rig.Check(t, err)
		text, err := json.Marshal(map[string]map[string]string{"Replace": {original: dir + "/planted.go"}})
		rig.Check(t, err)
		putContent(t, dir+"/overlay.json", text)
		return "-overlay=" + dir + "/overlay.json"
	}
	t.Fatalf("package %s has no method %s to plant the bug in", b.pkg, b.method)
	return ""
}

// bodyOffset returns where the body of Type.method begins, or -1.
func bodyOffset(t *testing.T, source []byte, method string) int {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "", source, parser.SkipObjectResolution)
	rig.Check(t, err)
	for _, declaration := range file.Decls {
		if f, ok := declaration.(*ast.FuncDecl); ok && f.Recv != nil && strings.TrimPrefix(types.ExprString(f.Recv.List[0].Type), "*")+"."+f.Name.Name == method {
			return files.Position(f.Body.Lbrace).Offset + 1
		}
	}
	return -1
}

func TestPlantedBugsAreCaught(t *testing.T) {
	t.Parallel()
	for _, bug := range plantedBugs[:rig.Scale(4, len(plantedBugs))] {
		t.Run(bug.name, func(t *testing.T) {
			quick, pattern := rig.Runner{Env: []string{"DBCACHEFS_SOAK=0"}}, "^"+bug.caughtBy+"$"
			var result rig.Result
			if bug.caughtIn == "integration" {
				rig.NeedRoot(t)
				quick.Env = append(quick.Env, "DBCACHEFS_BINARY="+rig.Build(t, bug.overlay(t)))
				result = quick.Try(t, "/proc/self/exe", "-test.run="+pattern, "-test.failfast")
			} else {
				result = quick.Try(t, "go", "test", bug.overlay(t), "-vet=off", "-count=1", "-failfast", "-run="+pattern, "../"+bug.caughtIn)
			}
			if !strings.Contains(result.Stdout, "--- FAIL: "+bug.caughtBy) || !regexp.MustCompile(bug.symptom).MatchString(result.Stdout) {
				t.Errorf("%s did not fail with %q:\n%.3000s%.3000s", bug.caughtBy, bug.symptom, result.Stdout, result.Stderr)
			}
		})
	}
}
