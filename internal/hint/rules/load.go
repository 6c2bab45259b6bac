package rules

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/dbcachefs/dbcachefs/internal/hint/hinttext"
	"github.com/dbcachefs/dbcachefs/internal/text/textfile"
)

const (
	version = "1"
	// maxFileSize stops a database file given by mistake from being read whole.
	maxFileSize = 1 << 20
)

// Options is what a rules file is checked against.
type Options struct {
	Policies []string
	// Roots are the absolute names of the mounted directory. A pattern that
	// starts with one would silently match nothing, so it is refused.
	Roots []string
}

// Load reads a rules file. Errors name the file and the line.
func Load(name string, o Options) (Set, error) { return load(name, o, io.Discard) }

func load(name string, o Options, copyTo io.Writer) (Set, error) {
	file, err := os.Open(name)
	if err != nil {
		return Set{}, fmt.Errorf("config: %w", err)
	}
	defer file.Close()
	set, err := read(io.TeeReader(file, copyTo), o)
	if err != nil {
		return Set{}, fmt.Errorf("config %s: %w", name, err)
	}
	return set, nil
}

// Check is Load for a caller that wants the file's bytes, which a pipe gives only once.
func Check(name string, o Options) ([]byte, error) {
	var text bytes.Buffer
	_, err := load(name, o, &text)
	return text.Bytes(), err
}

// loader walks the syntax tree itself, because the TOML decoder knows the
// line of a syntax error but not that of a value it has accepted.
type loader struct {
	Options
	parser unstable.Parser
	rules  []rule
	starts []unstable.Range // where each rule begins
	seen   map[string]bool  // the keys of the current table
}

func read(r io.Reader, o Options) (Set, error) {
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(r), maxFileSize+1))
	if err != nil {
		return Set{}, err
	}
	if len(text) > maxFileSize {
		return Set{}, errors.New("larger than the limit of 1 MiB; is this the right file?")
	}
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	if !utf8.Valid(text) {
		for i, line := range bytes.Split(text, []byte("\n")) {
			if !utf8.Valid(line) {
				return Set{}, fmt.Errorf("line %d: not UTF-8; save the file as UTF-8", i+1)
			}
		}
	}
	l := loader{Options: o, seen: map[string]bool{}}
	l.parser.Reset(text)
	for l.parser.NextExpression() {
		if err := l.expression(l.parser.Expression()); err != nil {
			return Set{}, err
		}
	}
	if err := l.parser.Error(); err != nil {
		return Set{}, l.syntaxError(err)
	}
	return Set{l.rules}, l.checkRules()
}

func (l *loader) syntaxError(err error) error {
	at := unstable.Range{Offset: uint32(len(l.parser.Data()))}
	if syntax, ok := errors.AsType[*unstable.ParserError](err); ok && cap(syntax.Highlight) > 0 {
		at = l.parser.Range(syntax.Highlight)
	}
	return l.at(at, fmt.Errorf(`not TOML: %w; write key = "value", with text in straight quotes`, err))
}

func (l *loader) at(where unstable.Range, err error) error {
	return fmt.Errorf("line %d: %w", l.parser.Shape(where).Start.Line, err)
}

func (l *loader) checkRules() error {
	for i, r := range l.rules {
		if len(r.globs) == 0 {
			return l.at(l.starts[i], errors.New(`this rule has no path; add one such as path = "*.db"`))
		}
		if r.Settings == (hinttext.Settings{}) && r.Ranges == nil && r.Advice == nil {
			return l.at(l.starts[i], fmt.Errorf("this rule has no hint; add one of %s", hinttext.Names()))
		}
	}
	return nil
}

func (l *loader) expression(node *unstable.Node) error {
	key, where := keyOf(node)
	switch {
	case node.Kind == unstable.ArrayTable && key == "rule":
		l.beginRule(where)
		return nil
	case node.Kind != unstable.KeyValue:
		return l.at(where, fmt.Errorf("unknown table %q; each rule starts with [[rule]]", key))
	case key == "rule" && len(l.rules) == 0 && node.Value().Kind == unstable.Array:
		return l.inlineRules(node.Value(), where)
	}
	if l.seen[key] {
		return l.at(where, fmt.Errorf("%s is given twice; each rule starts with [[rule]]", key))
	}
	l.seen[key] = true
	if err := l.assign(key, node.Value()); err != nil {
		return l.at(where, err)
	}
	return nil
}

func (l *loader) beginRule(where unstable.Range) {
	l.rules, l.starts = append(l.rules, rule{}), append(l.starts, where)
	clear(l.seen)
}

// inlineRules reads TOML's other spelling of [[rule]]: rule = [{...}, {...}].
func (l *loader) inlineRules(array *unstable.Node, where unstable.Range) error {
	for tables := array.Children(); tables.Next(); {
		table := tables.Node()
		if table.Kind != unstable.InlineTable {
			return l.at(where, errors.New("rule is not a list of tables; each rule starts with [[rule]]"))
		}
		l.beginRule(table.Raw)
		for pairs := table.Children(); pairs.Next(); {
			if err := l.expression(pairs.Node()); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *loader) assign(key string, value *unstable.Node) error {
	texts := textsOf(value)
	text := strings.Join(texts, "\n")
	if key == "version" {
		if strings.TrimSpace(text) != version {
			return fmt.Errorf("version %.20q is not supported; this dbcachefs reads version %s", text, version)
		}
		return nil
	}
	if len(l.rules) == 0 {
		return fmt.Errorf("unknown key %q; only version may come before the first [[rule]]", key)
	}
	r := &l.rules[len(l.rules)-1]
	var err error
	switch kept, isKept := hinttext.KeyNamed(key); {
	case isKept:
		r.Settings[kept], err = kept.Canonical(spellBoolean(kept, text), l.Policies)
	case key == "path":
		r.globs, err = l.globs(texts)
	case key == "range":
		r.Ranges, err = hinttext.ParseRanges(text)
	case key == "advice":
		r.Advice = new(hinttext.Advice)
		*r.Advice, err = hinttext.ParseAdvice(text)
	default:
		err = fmt.Errorf("unknown key %q; a rule takes path, %s", key, hinttext.Names())
	}
	return err
}

func (l *loader) globs(texts []string) ([]glob, error) {
	var globs []glob
	for _, text := range texts {
		text = strings.TrimSpace(text)
		g, ok := parseGlob(text)
		if !ok {
			return nil, fmt.Errorf(`bad path %q: want a pattern below the mount's root, such as "pg_wal" or "base/*/1259"`, text)
		}
		for _, root := range l.Roots {
			if strings.HasPrefix(text+"/", root+"/") {
				return nil, fmt.Errorf("bad path %q: patterns start at the mount's root, so leave out %q", text, root+"/")
			}
		}
		globs = append(globs, g)
	}
	return globs, nil
}

// spellBoolean lets the two hints that are switches take TOML's booleans.
func spellBoolean(key hinttext.Key, text string) string {
	on, err := strconv.ParseBool(strings.ToLower(strings.TrimSpace(text)))
	switch {
	case err == nil && key == hinttext.Pin:
		return map[bool]string{true: "1", false: "0"}[on]
	case err == nil && key == hinttext.Cache:
		return map[bool]string{true: "on", false: "off"}[on]
	}
	return text
}

func keyOf(node *unstable.Node) (key string, where unstable.Range) {
	var parts []string
	for keys := node.Key(); keys.Next(); {
		parts, where = append(parts, string(keys.Node().Data)), keys.Node().Raw
	}
	return strings.ToLower(strings.Join(parts, ".")), where
}

// textsOf returns a value's text, or that of each element of a list. A table
// has none, and so fails like an empty value.
func textsOf(value *unstable.Node) []string {
	switch value.Kind {
	case unstable.InlineTable:
		return []string{""}
	case unstable.Array:
		var texts []string
		for items := value.Children(); items.Next(); {
			texts = append(texts, textsOf(items.Node())...)
		}
		return texts
	}
	return []string{string(value.Data)}
}
