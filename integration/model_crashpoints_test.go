package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/integration/rig"
	"github.com/dbcachefs/dbcachefs/integration/testdata/crashpoint"
)

// This file builds a daemon that can kill itself before any chosen statement. Kills from
// outside mostly find a daemon waiting, and would seldom fall between two of its stores.

// crashingPackages are those that keep something for a successor.
var crashingPackages = []string{
	"fusefs", "fusefs/internal/backing", "fusefs/internal/hints", "fusefs/internal/kernelcache", "fusefs/internal/loop",
	"fusefs/internal/wal", "cache", "cache/internal/pagetable", "cache/internal/recovery", "internal/mount/keeper",
}

// crashingDaemon is such a build.
type crashingDaemon struct {
	binary    string
	functions []string // of each statement, as package.Type.method
}

// buildCrashingDaemon also plants bugs, which are off until a plan has their number, from 1.
func buildCrashingDaemon(t *testing.T, bugs []plantedBug) *crashingDaemon {
	d, dir, replace := new(crashingDaemon), rig.Dir(t), map[string]string{}
	prologues := map[string]string{
		"fusefs.openFileSystem":               "crashpoint.Start();",
		"internal/mount/keeper.Link.CaughtUp": "defer crashpoint.CaughtUp();",
	}
	for i, bug := range bugs {
		prologues[bug.pkg+"."+bug.method] += fmt.Sprintf("if crashpoint.Planted(%d) { %s };", i+1, bug.statement)
	}
	for _, pkg := range crashingPackages {
		paths, err := filepath.Glob(filepath.Join("..", pkg, "*.go"))
		if err != nil || len(paths) == 0 {
			t.Fatalf("there is no package %s", pkg)
		}
		for _, path := range slices.DeleteFunc(paths, func(path string) bool { return strings.HasSuffix(path, "_test.go") }) {
			original, err := filepath.Abs(path)
			rig.Check(t, err)
			replace[original] = fmt.Sprintf("%s/%d.go", dir, len(replace))
			putContent(t, replace[original], d.instrument(t, pkg, path, prologues))
		}
	}
	for function := range prologues {
		t.Fatalf("there is no function %s", function)
	}
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	rig.Check(t, err)
	putContent(t, dir+"/overlay.json", overlay)
	d.binary = rig.Build(t, "-overlay="+dir+"/overlay.json")
	return d
}

// instrument keeps the numbers of lines. It deletes the prologues that it has used.
func (d *crashingDaemon) instrument(t *testing.T, pkg, path string, prologues map[string]string) []byte {
	source, err := os.ReadFile(path)
	rig.Check(t, err)
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, source, parser.SkipObjectResolution)
	rig.Check(t, err)
	type insertion struct {
		at   token.Pos
		text string
	}
	insertions := []insertion{{file.Name.End(), `; import "` + modulePath + `integration/testdata/crashpoint"`}}
	for _, declaration := range file.Decls {
		f, ok := declaration.(*ast.FuncDecl)
		if !ok || f.Body == nil {
			continue
		}
		function := pkg + "." + f.Name.Name
		if f.Recv != nil {
			function = pkg + "." + strings.TrimPrefix(types.ExprString(f.Recv.List[0].Type), "*") + "." + f.Name.Name
		}
		insertions = append(insertions, insertion{f.Body.Lbrace + 1, prologues[function]})
		delete(prologues, function)
		for node := range ast.Preorder(f.Body) {
			for _, statement := range statementsOf(node) {
				insertions = append(insertions, insertion{statement.Pos(), fmt.Sprintf("crashpoint.At(%d);", len(d.functions))})
				d.functions = append(d.functions, function)
			}
		}
	}
	slices.SortStableFunc(insertions, func(a, b insertion) int { return cmp.Compare(a.at, b.at) })
	var edited []byte
	done := 0
	for _, i := range insertions {
		at := files.Position(i.at).Offset
		edited, done = append(append(edited, source[done:at]...), i.text...), at
	}
	return append(append(edited, source[done:]...), "var _ = crashpoint.At\n"...)
}

func statementsOf(node ast.Node) []ast.Stmt {
	switch node := node.(type) {
	case *ast.CaseClause:
		return node.Body
	case *ast.CommClause:
		return node.Body
	case *ast.BlockStmt:
		return slices.DeleteFunc(slices.Clone(node.List), func(s ast.Stmt) bool {
			_, isCase := s.(*ast.CaseClause)
			_, isComm := s.(*ast.CommClause)
			return isCase || isComm
		})
	}
	return nil
}

// crashingMount is a mount of a crashing daemon.
type crashingMount struct {
	*rig.Mount
	*crashingDaemon
	plan   *crashpoint.Plan
	rng    *rand.Rand
	chosen []int
}

func (d *crashingDaemon) mount(t *testing.T, seed uint64, flags ...string) *crashingMount {
	path := rig.Dir(t) + "/plan"
	plan, unmap, err := crashpoint.Map(path)
	rig.Check(t, err)
	t.Cleanup(unmap)
	m := rig.NewMount(t, rig.Options{Binary: d.binary, Flags: flags, Runner: rig.Runner{Env: []string{crashpoint.Variable + "=" + path}}})
	excuseTakeovers(m)
	t.Cleanup(func() {
		if t.Failed() {
			time.Sleep(time.Second) // the keeper ends a mount first, and then says why
			log := m.Log()
			t.Logf("the end of the log:\n%s", log[max(0, len(log)-3000):])
		}
	})
	return &crashingMount{Mount: m, crashingDaemon: d, plan: plan, rng: rand.New(rand.NewPCG(seed, 3))}
}

// choose has the daemon die once at each of some statements, on one of its next few visits.
func (m *crashingMount) choose(wanted func(statement int, function string) bool) {
	for statement, function := range m.functions {
		if wanted(statement, function) {
			m.plan.Countdown[statement].Store(1 + m.rng.Int32N(4))
			m.chosen = append(m.chosen, statement)
		}
	}
}

// allow lets the daemon die again, and at times its successor too. It first waits for one
// that has caught up, since the keeper ends a mount that makes no progress.
func (m *crashingMount) allow() error {
	if m.plan.Kills.Load() > 0 {
		return nil
	}
	err := unix.Statfs(m.Point, new(unix.Statfs_t))
	for deadline := time.Now().Add(time.Minute); err == nil && !m.plan.CaughtUp.Load(); time.Sleep(100 * time.Microsecond) {
		if time.Now().After(deadline) {
			err = errors.New("a successor does not catch up")
		}
	}
	m.plan.Kills.Store(1 + m.rng.Int32N(2))
	return err
}

// finish ends the kills, and counts those that have happened in each function.
func (m *crashingMount) finish() (total int, byFunction map[string]int) {
	m.plan.Kills.Store(0)
	byFunction = map[string]int{}
	for _, statement := range m.chosen {
		if m.plan.Countdown[statement].Swap(0) <= 0 {
			byFunction[m.functions[statement]]++
			total++
		}
	}
	m.chosen = nil
	return total, byFunction
}
