package docs

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const architecture = "docs/architecture.md"

var (
	inlineCode = regexp.MustCompile("`([^`\n]+)`")
	testName   = regexp.MustCompile(`^Test\w+…?$`)
	goName     = regexp.MustCompile(`^[A-Za-z]+(\.[A-Za-z]+){1,2}$`)
	fileName   = regexp.MustCompile(`\.(md|svg|json|toml|csv|go|so|db|pid|html)$|^user\.`)
	cName      = regexp.MustCompile(`^[a-z]+(_[a-z]+)+$`)
	// A path of this tree, alone or as an argument of the go command.
	treePath = regexp.MustCompile("(?:`| \\./)((?:cache|client|cmd|fusefs|integration|internal|policy|testdata)/[\\w/.-]*\\w)")
)

// A declaration is a package, a name in it, and perhaps a field or method of that.
type declaration []string

// isCalled accepts the name with or without its package.
func (d declaration) isCalled(name string) bool {
	return name == strings.Join(d, ".") || name == strings.Join(d[1:], ".")
}

// source is what the tree declares.
type source struct {
	names []declaration
	locks []declaration
	tests []string
	c     string // the text of the client library
}

func readSource(t *testing.T) (s source) {
	t.Helper()
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, entry fs.DirEntry, err error) error {
		top, _, _ := strings.Cut(name, "/")
		switch {
		case err != nil:
			return err
		case name == top && entry.IsDir() && slices.Contains([]string{".git", "data", "dist", "bench-out"}, top):
			return fs.SkipDir
		case path.Dir(name) == "client/lib":
			s.c += read(t, name)
		case path.Ext(name) == ".go":
			file, err := parser.ParseFile(token.NewFileSet(), root+name, nil, parser.SkipObjectResolution)
			if err != nil {
				return err
			}
			if strings.HasSuffix(name, "_test.go") {
				s.addTests(file)
			} else if top != "integration" {
				s.addNames(file)
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *source) addTests(file *ast.File) {
	for _, decl := range file.Decls {
		if f, ok := decl.(*ast.FuncDecl); ok {
			s.tests = append(s.tests, f.Name.Name)
		}
	}
}

func (s *source) addNames(file *ast.File) {
	pkg := file.Name.Name
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.FuncDecl:
			name := declaration{pkg}
			if n.Recv != nil {
				name = append(name, firstName(n.Recv.List[0].Type))
			}
			s.add(append(name, n.Name.Name), nil)
			return false
		case *ast.ValueSpec:
			for _, name := range n.Names {
				s.add(declaration{pkg, name.Name}, n.Type)
			}
		case *ast.TypeSpec:
			s.add(declaration{pkg, n.Name.Name}, nil)
			for _, member := range members(n.Type) {
				for _, name := range member.Names {
					s.add(declaration{pkg, n.Name.Name, name.Name}, member.Type)
				}
			}
		}
		return true
	})
}

func (s *source) add(name declaration, typ ast.Expr) {
	s.names = append(s.names, name)
	if selector, ok := typ.(*ast.SelectorExpr); ok && strings.HasSuffix(selector.Sel.Name, "Mutex") {
		s.locks = append(s.locks, name)
	}
}

func members(typ ast.Expr) []*ast.Field {
	switch typ := typ.(type) {
	case *ast.StructType:
		return typ.Fields.List
	case *ast.InterfaceType:
		return typ.Methods.List
	}
	return nil
}

// firstName returns T for a receiver such as *T[K].
func firstName(typ ast.Expr) string {
	for node := range ast.Preorder(typ) {
		if name, ok := node.(*ast.Ident); ok {
			return name.Name
		}
	}
	return ""
}

// lacks reports whether a page's code span names something that is not there.
func (s *source) lacks(page, name string) bool {
	switch {
	case testName.MatchString(name):
		prefix, isPrefix := strings.CutSuffix(name, "…")
		return !slices.ContainsFunc(s.tests, func(test string) bool { return test == name || isPrefix && strings.HasPrefix(test, prefix) })
	case goName.MatchString(name) && !fileName.MatchString(name):
		return !slices.ContainsFunc(s.names, func(d declaration) bool { return d.isCalled(name) })
	case cName.MatchString(name) && page == architecture: // elsewhere these are JSON keys and settings
		return !strings.Contains(s.c, " "+name+"(")
	}
	return false
}

func TestPagesNameOnlyWhatExists(t *testing.T) {
	s := readSource(t)
	for _, page := range allPages(t) {
		for _, name := range captures(inlineCode, prose(t, page)) {
			if s.lacks(page, name) {
				t.Errorf("%s names %s, which the code does not have", page, name)
			}
		}
		for _, name := range captures(treePath, read(t, page)) {
			if _, err := os.Stat(root + name); err != nil {
				t.Errorf("%s names a path: %v", page, err)
			}
		}
	}
}

func TestLockOrderHasEveryLock(t *testing.T) {
	_, section, _ := strings.Cut(prose(t, architecture), "\n## Lock order\n")
	listed, locks := captures(inlineCode, section), readSource(t).locks
	if len(locks) == 0 {
		t.Fatal("no lock was found in the code")
	}
	for _, lock := range locks {
		if !slices.ContainsFunc(listed, lock.isCalled) {
			t.Errorf("%s lacks %s", architecture, strings.Join(lock, "."))
		}
	}
}
