package display

import "testing"

func TestName(t *testing.T) {
	for name, want := range map[string]string{
		"base/16384 é\"数":  "base/16384 é\"数",
		"a\nb\x1b[2J":      `a\nb\x1b[2J`,
		`a\nb`:             `a\\nb`,
		"\xff\u202e\u009b": `\xff\u202e\u009b`,
	} {
		if got := Name(name); got != want {
			t.Errorf("Name(%q) = %s; want %s", name, got, want)
		}
	}
}

func TestCount(t *testing.T) {
	for n, want := range map[int64]string{0: "0", 999: "999", 1000: "1,000", -123456: "-123,456", 1234567: "1,234,567"} {
		if got := Count(n); got != want {
			t.Errorf("Count(%d) = %s; want %s", n, got, want)
		}
	}
}
