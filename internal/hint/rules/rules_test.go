package rules

import (
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/policy"
)

var options = Options{Policies: policy.Names(), Roots: []string{"/srv/db"}}

const sample = `version = 1

[[rule]]
path = "base"
priority = "high"
policy = "lirs"

[[rule]]
path = ["*.tmp", "/logs/"]
priority = 10
cache = false

[[rule]]
path = "base/*/1259"
pin = true
range = ["0 8KiB level=1", "8KiB 0 level=2"]
advice = "random"

[[rule]]
path = "keep.tmp"
cache = "on"
`

func parse(t *testing.T, text string) Set {
	t.Helper()
	set, err := read(strings.NewReader(text), options)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func TestNearestAndThenLastRuleWins(t *testing.T) {
	set := parse(t, sample)
	for path, want := range map[string]hint.File{
		"other":         hint.Default,
		"logs":          hint.Default, // a file, and the pattern names a directory
		"a/logs/x":      hint.Default,
		"logs/x":        {Priority: 10, Mode: hint.Off},
		"a/base/b/c":    {Priority: hint.High, Policy: "lirs"},
		"base/5/1259":   {Priority: hint.High, Policy: "lirs", Pin: true},
		"base/5/6/1259": {Priority: hint.High, Policy: "lirs"},
		"base/x.tmp":    {Priority: 10, Policy: "lirs", Mode: hint.Off},
		"x.tmp/base":    {Priority: hint.High, Policy: "lirs", Mode: hint.Off},
		"keep.tmp":      {Priority: 10},
	} {
		if got := set.Match(path).Settings.File(); got != want {
			t.Errorf("%s has %+v, want %+v", path, got, want)
		}
	}
	if got := set.Match("base/5/1259"); len(got.Ranges) != 2 || *got.Advice != (hinttext.Advice{Kind: hint.Random, Span: hint.Whole}) {
		t.Errorf("got the ranges %v and the advice %v", got.Ranges, got.Advice)
	}
}

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	for name, text := range map[string]string{
		"BOM":         "\ufeff" + sample,
		"CRLF":        strings.ReplaceAll(sample, "\n", "\r\n"),
		"blank lines": strings.ReplaceAll("\n"+sample, "\n", " \n\t\n"),
		"letter case": strings.NewReplacer("rule", "Rule", "path", "PATH", "high", "High", "version", "Version").Replace(sample),
		"UTF-16":      utf16,
	} {
		if !reflect.DeepEqual(parse(t, text), parse(t, sample)) {
			t.Errorf("%s changes the rules", name)
		}
	}
	inline := parse(t, `rule = [{path = "a", pin = 1}, {path = "b", pin = 0}]`)
	if !reflect.DeepEqual(inline, parse(t, "[[rule]]\npath = 'a'\npin = 1\n[[rule]]\npath = 'b'\npin = 0")) {
		t.Error("inline tables change the rules")
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	const start = "[[rule]]\npath = \"a\"\n"
	for text, want := range map[string]string{
		start + "\nprioirty = 1":                    `line 4: unknown key "prioirty"`,
		start + "priority = 256":                    `line 3: bad priority "256"`,
		start + "priority = high":                   "line 3: not TOML",
		start + "policy = \"arc\"":                  `line 3: bad policy "arc"`,
		start + "pin = 1\npin = 0":                  "line 4: pin is given twice",
		start + "range = \"1 pin\"":                 "line 3: bad range",
		start + "advice = 1":                        "line 3: bad advice",
		start + "pin = {}":                          "line 3: bad pin",
		start + "# caf\xe9":                         "line 3: not UTF-8",
		"\n" + start:                                "line 2: this rule has no hint",
		"[[rule]]\npin = 1":                         "line 1: this rule has no path",
		"[rule]":                                    `line 1: unknown table "rule"`,
		"pin = 1":                                   `line 1: unknown key "pin"`,
		"version = 2":                               `line 1: version "2" is not supported`,
		"[[rule]]\npath = \"[a\"":                   "line 2: bad path",
		"[[rule]]\npath = \"../a\"":                 "line 2: bad path",
		"[[rule]]\npath = \"/srv/db/a\"":            `leave out "/srv/db/"`,
		strings.Repeat("# filler\n", maxFileSize/8): "larger than the limit",
	} {
		if _, err := read(strings.NewReader(text), options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q gives %v, want %q", text, err, want)
		}
	}
}

func TestExamplesLoad(t *testing.T) {
	names, _ := filepath.Glob("../../../examples/*.toml")
	if len(names) == 0 {
		t.Fatal("there are no examples")
	}
	for _, name := range names {
		if set, err := Load(name, options); err != nil || set.Empty() {
			t.Errorf("%s gives %d rules, %v", name, len(set.rules), err)
		}
	}
}

func FuzzErrorsHaveALine(f *testing.F) {
	f.Add(sample)
	f.Add(`rule = [{path = "a", pin = 1}]`)
	f.Fuzz(func(t *testing.T, text string) {
		set, err := read(strings.NewReader(text), options)
		if err != nil && len(text) < maxFileSize/4 && !strings.HasPrefix(err.Error(), "line ") {
			t.Errorf("no line in %q", err)
		}
		set.Match("base/5/1259")
	})
}
