// Package client_test checks the model of the protocol between the library and the daemon.
package client_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const model = "protocol.pml"

// search has spin visit every state of the model, and returns its report.
func search(t *testing.T, optimization string, spinFlags ...string) string {
	path, err := filepath.Abs(model)
	rig.Check(t, err)
	scratch := rig.Runner{Dir: t.TempDir()}
	scratch.Run(t, "spin", append(spinFlags, "-a", path)...)
	scratch.Run(t, "cc", optimization, "-w", "-DSAFETY", "-DNOCLAIM", "-o", "pan", "pan.c")
	return scratch.Run(t, filepath.Join(scratch.Dir, "pan"), "-w22")
}

func TestProtocolHoldsInEveryOrderOfSteps(t *testing.T) {
	t.Parallel()
	report := search(t, rig.Scale("-O0", "-O2"), rig.Scale("-DDAEMON_STEPS=3", "-DDAEMON_STEPS=4"))
	t.Log(regexp.MustCompile(`\S+ states, stored`).FindString(report))
	if !strings.Contains(report, "errors: 0") || strings.Contains(report, "Search not completed") || strings.Contains(report, "too small") {
		t.Error(report)
	}
}

func TestProtocolFailsWithoutAnyOfItsSteps(t *testing.T) {
	t.Parallel()
	source, err := os.ReadFile(model)
	rig.Check(t, err)
	bugs := slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(`BUG_\w+`).FindAllString(string(source), -1))))
	if len(bugs) == 0 {
		t.Fatal("the model names no bug")
	}
	for _, bug := range bugs {
		t.Run(bug, func(t *testing.T) {
			if report := search(t, "-O0", "-D"+bug); !regexp.MustCompile(`assertion violated .*for_(reader|daemon)`).MatchString(report) {
				t.Errorf("no wrong read was found:\n%s", report)
			}
		})
	}
}
