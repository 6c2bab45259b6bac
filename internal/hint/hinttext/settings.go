// Package hinttext reads and writes hints as text. Attributes and the rules
// file share it, so both accept the same values.
package hinttext

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/dbcachefs/dbcachefs/internal/hint"
)

// Key names a hint that is kept across remounts and inherited from directories.
type Key uint8

// The kept hints.
const (
	Priority Key = iota
	Policy
	Pin
	Cache
	Weight
)

// maxWeight exceeds the height of any real B-tree, so more would change nothing.
const maxWeight = 15

var (
	keyNames   = [...]string{Priority: "priority", Policy: "policy", Pin: "pin", Cache: "cache", Weight: "weight"}
	modeNames  = []string{hint.On: "on", hint.Off: "off", hint.Kernel: "kernel"}
	priorities = map[string]uint8{"low": hint.Low, "normal": hint.Normal, "high": hint.High}
)

func (k Key) String() string { return keyNames[k] }

// KeyNamed finds the kept hint with exactly this name.
func KeyNamed(name string) (Key, bool) {
	i := slices.Index(keyNames[:], name)
	return Key(i), i >= 0
}

// Names lists every hint, kept or not, for messages.
func Names() string { return strings.Join(keyNames[:], ", ") + ", range, advice" }

// Canonical checks a value and returns the one spelling that is stored and
// shown. policies are the names that the policy hint accepts.
func (k Key) Canonical(text string, policies []string) (string, error) {
	value := clean(text)
	switch k {
	case Priority:
		if _, named := priorities[value]; named {
			return value, nil
		}
		priority, err := parsePriority(value)
		return strconv.Itoa(int(priority)), err
	case Weight:
		weight, err := strconv.ParseUint(value, 10, 8)
		if err != nil || weight > maxWeight {
			return "", invalid("weight", value, fmt.Sprintf("0 to %d", maxWeight))
		}
		return strconv.Itoa(int(weight)), nil
	case Policy:
		return oneOf(k, value, policies)
	case Pin:
		return oneOf(k, value, []string{"1", "0"})
	default:
		return oneOf(k, value, modeNames)
	}
}

// Settings holds the canonical value of each kept hint, or "" where none is given.
type Settings [len(keyNames)]string

// Over returns s with its gaps filled from weaker.
func (s Settings) Over(weaker Settings) Settings {
	for key, value := range s {
		if value == "" {
			s[key] = weaker[key]
		}
	}
	return s
}

// File returns the settings in the engine's form, with defaults in the gaps.
func (s Settings) File() hint.File {
	file := hint.Default
	file.Policy = s[Policy]
	file.Mode = hint.Mode(max(slices.Index(modeNames, s[Cache]), int(hint.On)))
	file.Pin = s[Pin] == "1" && file.Mode == hint.On // a file without frames takes none of the pins' share
	if s[Priority] != "" {
		file.Priority, _ = parsePriority(s[Priority])
	}
	if s[Weight] != "" {
		weight, _ := strconv.Atoi(s[Weight])
		file.Weight = uint8(weight)
	}
	return file
}

func parsePriority(value string) (uint8, error) {
	if priority, named := priorities[value]; named {
		return priority, nil
	}
	priority, err := strconv.ParseUint(value, 10, 8)
	if err != nil {
		return 0, invalid("priority", value, "0 to 255, low, normal or high")
	}
	return uint8(priority), nil
}

func oneOf(k Key, value string, accepted []string) (string, error) {
	if !slices.Contains(accepted, value) {
		return "", invalid(k.String(), value, "one of "+strings.Join(accepted, ", "))
	}
	return value, nil
}

// clean drops what shells, editors and C programs put around a value.
func clean(text string) string {
	return strings.ToLower(strings.TrimFunc(text, func(r rune) bool {
		return unicode.IsSpace(r) || r == 0 || r == '\ufeff'
	}))
}

// invalid quotes only the start of the value, which may be 64 KiB long.
func invalid(what, value, accepted string) error {
	return fmt.Errorf("bad %s %.60q: want %s", what, value, accepted)
}
