package shared

import (
	"flag"
	"fmt"
	"go/ast"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const headerPath = "../../client/lib/layout.h"

var update = flag.Bool("update", false, "write "+headerPath+" anew")

// The header asserts Go's offsets, so the C compiler checks the other direction.
func TestHeaderFollowsTheLayout(t *testing.T) {
	want := header(t)
	if *update {
		if err := os.WriteFile(headerPath, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(headerPath); err != nil || string(got) != want {
		t.Errorf("%s is out of date (%v); raise Version, and run go test ./internal/shared -update", headerPath, err)
	}
}

func header(t *testing.T) string {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "layout.go", nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	config := types.Config{Importer: importer.ForCompiler(files, "source", nil)}
	pkg, err := config.Check("shared", files, []*ast.File{file}, nil)
	if err != nil {
		t.Fatal(err)
	}
	var objects []types.Object
	for _, name := range pkg.Scope().Names() {
		objects = append(objects, pkg.Scope().Lookup(name))
	}
	slices.SortFunc(objects, func(a, b types.Object) int { return int(a.Pos() - b.Pos()) })
	out := "// Code generated from internal/shared/layout.go, which explains it. DO NOT EDIT.\n// clang-format off\n" +
		"#pragma once\n\n#include <stddef.h>\n#include <stdint.h>\n\n"
	for _, object := range objects {
		switch o := object.(type) {
		case *types.Const:
			value := o.Val().ExactString()
			if _, small := constant.Int64Val(constant.ToInt(o.Val())); !small && o.Val().Kind() == constant.Int {
				value += "U"
			}
			out += fmt.Sprintf("#define SHARED_%s %s\n", strings.ToUpper(snake(o.Name())), value)
		case *types.TypeName:
			out += structInC("struct shared_"+snake(o.Name()), o.Type().Underlying().(*types.Struct))
		}
	}
	return out
}

func structInC(name string, s *types.Struct) string {
	sizes := types.SizesFor("gc", "amd64")
	fields := slices.Collect(s.Fields())
	var members, checks string
	for i, offset := range sizes.Offsetsof(fields) {
		member := snake(fields[i].Name())
		if member == "_" {
			member = fmt.Sprint("unused", i)
		}
		members += "\t" + declare(member, fields[i].Type()) + ";\n"
		checks += fmt.Sprintf("_Static_assert(offsetof(%s, %s) == %d, \"layout\");\n", name, member, offset)
	}
	return fmt.Sprintf("\n%s {\n%s};\n%s_Static_assert(sizeof(%[1]s) == %[4]d, \"layout\");\n\n", name, members, checks, sizes.Sizeof(s))
}

func declare(name string, t types.Type) string {
	switch t := t.(type) {
	case *types.Array:
		return declare(fmt.Sprintf("%s[%d]", name, t.Len()), t.Elem())
	case *types.Named:
		if t.Obj().Pkg().Name() == "atomic" {
			return fmt.Sprintf("_Atomic %s_t %s", snake(t.Obj().Name()), name)
		}
		return fmt.Sprintf("struct shared_%s %s", snake(t.Obj().Name()), name)
	}
	return strings.Replace(t.String(), "byte", "uint8", 1) + "_t " + name
}

var wordStart = regexp.MustCompile(`([a-z])([A-Z])`)

func snake(name string) string { return strings.ToLower(wordStart.ReplaceAllString(name, "${1}_$2")) }
