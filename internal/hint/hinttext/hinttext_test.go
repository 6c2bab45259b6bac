package hinttext

import (
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

var policies = []string{"auto", "lru"}

func TestValuesAreReadAsPeopleTypeThem(t *testing.T) {
	for _, c := range []struct {
		key        Key
		text, want string
	}{
		{Priority, "HIGH\n", "high"}, {Priority, " 007 ", "7"}, {Priority, "255\x00", "255"}, {Priority, "0", "0"},
		{Policy, "\ufeffLru\r\n", "lru"}, {Pin, "1\n", "1"}, {Cache, "\tKernel\u00a0", "kernel"}, {Weight, "15", "15"},
	} {
		if got, err := c.key.Canonical(c.text, policies); got != c.want || err != nil {
			t.Errorf("%v %q gives %q, %v; want %q", c.key, c.text, got, err, c.want)
		}
	}
}

func TestBadValuesNameTheAcceptedForms(t *testing.T) {
	for _, c := range []struct {
		key  Key
		form string
		bad  []string
	}{
		{Priority, "0 to 255, low, normal or high", []string{"", "256", "-1", "1.5", "1 2", "0x10", strings.Repeat("9", 60000)}},
		{Policy, "auto, lru", []string{"", "arc", "lru auto"}},
		{Pin, "1, 0", []string{"", "2"}},
		{Cache, "on, off, kernel", []string{"", "of"}},
		{Weight, "0 to 15", []string{"", "16"}},
	} {
		for _, text := range c.bad {
			if _, err := c.key.Canonical(text, policies); err == nil || !strings.Contains(err.Error(), c.form) || len(err.Error()) > 200 {
				t.Errorf("%v %.20q gives %.300v; want a short error with %q", c.key, text, err, c.form)
			}
		}
	}
}

func TestSettingsFillGapsFromWeakerOnes(t *testing.T) {
	near := Settings{Priority: "low", Pin: "0"}
	far := Settings{Priority: "200", Pin: "1", Cache: "off", Policy: "lru", Weight: "2"}
	if got, want := near.Over(far).File(), (hint.File{Priority: hint.Low, Policy: "lru", Mode: hint.Off, Weight: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := (Settings{}).File(); got != hint.Default {
		t.Errorf("no settings give %+v", got)
	}
}

func TestRanges(t *testing.T) {
	got, err := ParseRanges("0 4K Priority = HIGH\r\n\r\n 1 MiB  1.5m level=2 USEFUL;8192 0 pin\n5 5 level=3 useless\n0 0 clear\n")
	want := []hint.Range{
		{Span: hint.Span{End: 4096}, Kind: hint.SetPriority, Priority: hint.High},
		{Span: hint.Span{Start: 1 << 20, End: 5 << 19}, Kind: hint.SetLevel, Level: 2, Useful: true},
		{Span: hint.Span{Start: 8192, End: hint.Whole.End}, Kind: hint.SetPin},
		{Span: hint.Span{Start: 5, End: 10}, Kind: hint.SetLevel, Level: 3},
		{Span: hint.Whole, Kind: hint.Clear},
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for _, text := range []string{
		"", ";", "pin", "0 pin", "0 1", "-1 1 pin", "0 -1 pin", "0 1 pin now", "0 1 level=0", "0 1 level=256", "0 1 priority",
		"0 1 priority=", "0 1 level=1 maybe", "0 1 priority=1 useful", "9223372036854775807 1 pin", "0 1 pin\n0 1 nip", "0 4,096 pin",
	} {
		if got, err := ParseRanges(text); err == nil || !strings.Contains(err.Error(), "want") {
			t.Errorf("%q gives %+v, %v; want an error with the accepted forms", text, got, err)
		}
	}
}

func TestAdvice(t *testing.T) {
	for text, want := range map[string]Advice{
		"WillNeed\n":       {hint.WillNeed, hint.Whole},
		"normal":           {hint.NoAdvice, hint.Whole},
		" dontneed 4k  8k": {hint.DontNeed, hint.Span{Start: 4096, End: 12288}},
		"noreuse 10 0":     {hint.NoReuse, hint.Span{Start: 10, End: hint.Whole.End}},
	} {
		if got, err := ParseAdvice(text); got != want || err != nil {
			t.Errorf("%q gives %+v, %v; want %+v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "soon", "willneed 1", "willneed 1 2 3", "random sequential", "0 1 willneed"} {
		if _, err := ParseAdvice(text); err == nil || !strings.Contains(err.Error(), adviceForms) {
			t.Errorf("%q gives %v; want an error with the accepted forms", text, err)
		}
	}
}

func FuzzRangesSurviveFormatting(f *testing.F) {
	f.Add("0 4k priority=low;1m 0 pin\n7 9 level=2 useful\n1 1 level=9\n0 0 clear")
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = ParseAdvice(text)
		ranges, err := ParseRanges(text)
		if err != nil {
			return
		}
		if again, err := ParseRanges(FormatRanges(ranges)); err != nil || !slices.Equal(again, ranges) {
			t.Errorf("%+v came back as %+v, %v", ranges, again, err)
		}
	})
}
