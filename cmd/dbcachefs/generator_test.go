package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestGeneratorReadsDIRAsSystemdDoes(t *testing.T) {
	dir := t.TempDir()
	if err := os.Symlink("/unmounted/volume", dir+"/link"); err != nil {
		t.Fatal(err)
	}
	for settings, want := range map[string]string{
		"DIR=/srv/db":                           `"/srv/db"`,
		"\ufeffDIR=/srv/db/\r\nFLAGS=-o ro\r\n": `"/srv/db"`,
		"DIR=/a\n\n  DIR = /b  \n#DIR=/c\n":     `"/b"`,
		`DIR="/my db/100%"`:                     `"/my db/100%%"`,
		`DIR='/a\b'`:                            `"/a\\b"`,
		`DIR=/it's\ "here"`:                     `"/it's \"here\""`,
		"DIR=" + dir + "/link/db":               `"/unmounted/volume/db"`,
		"DIR=db":                                "",
		"FLAGS=":                                "",
	} {
		file, output := filepath.Join(dir, "pg@15.conf"), t.TempDir()
		if err := os.WriteFile(file, []byte(settings), 0o600); err != nil {
			t.Fatal(err)
		}
		err := generateDropIn(file, output)
		got, _ := os.ReadFile(output + "/dbcachefs@pg@15.service.d/volume.conf")
		if (err != nil) != (want == "") || want != "" && !strings.Contains(string(got), "RequiresMountsFor="+want+"\n") {
			t.Errorf("%q gives %q, %v; want %s", settings, got, err, want)
		}
	}
}
