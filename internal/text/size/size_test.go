package size

import "testing"

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "7B": 7, "8k": 8 << 10, "512M": 512 << 20, "512MB": 512 << 20,
		"512 MiB": 512 << 20, "512Mi": 512 << 20, "1.5g": 3 << 29, ".5K": 512, "0.1k": 102,
		"\ufeff 2 tb\r\n": 2 << 40, "9223372036854775807": 1<<63 - 1,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "M", ".", "-1", "1.5", "1,5G", "1.2.3M", "1e3", "NaN", "0x10", "1 2", "1MM", "1iB", "8192P"} {
		if got, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) = %d; want an error", text, got)
		}
	}
}

func TestFormat(t *testing.T) {
	for n, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 4096: "4 KiB", 1<<20 - 1: "1 MiB", 3 << 29: "1.5 GiB", 1 << 62: "4096 PiB",
	} {
		if got := Format(n); got != want {
			t.Errorf("Format(%d) = %q; want %q", n, got, want)
		}
	}
}
