package postgres

import (
	"slices"
	"testing"
)

func TestSplitName(t *testing.T) {
	for text, want := range map[string][]string{
		" Orders\r\n": {"orders"}, `shop.Public."a.""B"""`: {"shop", "public", `a."B"`}, "my-db.Ärger": {"my-db", "Ärger"},
		"": nil, "a.": nil, `"a`: nil, `""`: nil, "a.b.c.d": nil,
	} {
		if got, err := splitName(text, true); !slices.Equal(got, want) || (err == nil) != (want != nil) {
			t.Errorf("%q gives %q, %v; want %q", text, got, err, want)
		}
	}
}

func FuzzQuotedNamesComeBack(f *testing.F) {
	f.Add(`"`, "Orders")
	f.Add("a.b", " \xff")
	f.Fuzz(func(t *testing.T, schema, name string) {
		got, err := splitName(quote(schema)+"."+quote(name), true)
		if schema != "" && name != "" && !slices.Equal(got, []string{schema, name}) {
			t.Errorf("got %q, %v", got, err)
		}
	})
}
