package hinttext

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/hint"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

const (
	rangeForms  = "OFFSET LENGTH and then priority=N, level=N [useful|useless], pin or clear"
	adviceForms = "willneed, dontneed, sequential, random, noreuse or normal, then optionally OFFSET LENGTH"
)

var errRangeForm = errors.New("want " + rangeForms + ", such as 0 16MiB priority=high")

var adviceNames = []string{
	hint.NoAdvice: "normal", hint.Sequential: "sequential", hint.Random: "random",
	hint.NoReuse: "noreuse", hint.WillNeed: "willneed", hint.DontNeed: "dontneed",
}

// ParseRanges reads the range hint. A semicolon may stand for a line end,
// which is awkward to type in a shell.
func ParseRanges(text string) ([]hint.Range, error) {
	var ranges []hint.Range
	isLineEnd := func(r rune) bool { return r == '\n' || r == '\r' || r == ';' }
	for line := range strings.FieldsFuncSeq(clean(text), isLineEnd) {
		if strings.TrimSpace(line) == "" {
			continue
		}
		r, err := parseRange(line)
		if err != nil {
			return nil, fmt.Errorf("bad range %.60q: %w", strings.TrimSpace(line), err)
		}
		ranges = append(ranges, r)
	}
	if len(ranges) == 0 {
		return nil, invalid("range", "", "lines of "+rangeForms)
	}
	return ranges, nil
}

func parseRange(line string) (hint.Range, error) {
	span, words, err := cutSpan(strings.Fields(strings.ReplaceAll(line, "=", " = ")))
	r := hint.Range{Span: span}
	assigns := func(name string) bool { return len(words) >= 3 && words[0] == name && words[1] == "=" }
	switch {
	case err != nil:
	case slices.Equal(words, []string{"pin"}):
		r.Kind = hint.SetPin
	case slices.Equal(words, []string{"clear"}):
		r.Kind = hint.Clear
	case assigns("priority") && len(words) == 3:
		r.Kind = hint.SetPriority
		r.Priority, err = parsePriority(words[2])
	case assigns("level") && (len(words) == 3 || len(words) == 4 && (words[3] == "useful" || words[3] == "useless")):
		r.Kind, r.Useful = hint.SetLevel, words[len(words)-1] == "useful"
		r.Level, err = parseLevel(words[2])
	default:
		err = errRangeForm
	}
	return r, err
}

func parseLevel(value string) (uint8, error) {
	level, err := strconv.ParseUint(value, 10, 8)
	if err != nil || level == 0 {
		return 0, invalid("level", value, "1 (the root) to 255")
	}
	return uint8(level), nil
}

// cutSpan takes OFFSET LENGTH off the front of words. A length of 0 reaches
// to the end of the file, as in posix_fadvise.
func cutSpan(words []string) (span hint.Span, rest []string, err error) {
	var numbers [2]int64
	for i := range numbers {
		used := 1
		if len(words) > 1 && isUnit(words[1]) {
			used = 2
		}
		if numbers[i], err = size.Parse(strings.Join(words[:min(used, len(words))], "")); err != nil {
			return span, nil, errRangeForm
		}
		words = words[used:]
	}
	offset, length := numbers[0], numbers[1]
	if length > math.MaxInt64-offset {
		return span, nil, errors.New("want OFFSET + LENGTH below 2^63, or a LENGTH of 0 for the rest of the file")
	}
	if length == 0 {
		return hint.Span{Start: offset, End: hint.Whole.End}, words, nil
	}
	return hint.Span{Start: offset, End: offset + length}, words, nil
}

func isUnit(word string) bool {
	if word[0] < 'a' {
		return false
	}
	_, err := size.Parse("1" + word)
	return err == nil
}

// FormatRanges writes what ParseRanges reads.
func FormatRanges(ranges []hint.Range) string {
	lines := make([]string, len(ranges))
	for i, r := range ranges {
		lines[i] = formatSpan(r.Span) + " " + formatAction(r)
	}
	return strings.Join(lines, "\n")
}

func formatSpan(span hint.Span) string {
	if span.End == hint.Whole.End {
		return fmt.Sprint(span.Start, 0)
	}
	return fmt.Sprint(span.Start, span.End-span.Start)
}

func formatAction(r hint.Range) string {
	switch {
	case r.Kind == hint.SetPriority:
		return fmt.Sprintf("priority=%d", r.Priority)
	case r.Kind == hint.SetLevel && r.Useful:
		return fmt.Sprintf("level=%d useful", r.Level)
	case r.Kind == hint.SetLevel:
		return fmt.Sprintf("level=%d", r.Level)
	case r.Kind == hint.SetPin:
		return "pin"
	default:
		return "clear"
	}
}

// Advice is the parsed advice hint.
type Advice struct {
	Kind hint.Advice
	Span hint.Span
}

// String writes what ParseAdvice reads.
func (a Advice) String() string {
	if a.Span == hint.Whole {
		return adviceNames[a.Kind]
	}
	return adviceNames[a.Kind] + " " + formatSpan(a.Span)
}

// ParseAdvice reads the advice hint.
func ParseAdvice(text string) (Advice, error) {
	value := clean(text)
	words := strings.Fields(value)
	if len(words) == 0 || !slices.Contains(adviceNames, words[0]) {
		return Advice{}, invalid("advice", value, adviceForms)
	}
	advice := Advice{Kind: hint.Advice(slices.Index(adviceNames, words[0])), Span: hint.Whole}
	if len(words) == 1 {
		return advice, nil
	}
	span, rest, err := cutSpan(words[1:])
	if err != nil || len(rest) > 0 {
		return Advice{}, invalid("advice", value, adviceForms)
	}
	advice.Span = span
	return advice, nil
}
