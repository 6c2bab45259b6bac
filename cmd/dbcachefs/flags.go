package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// A sizeFlag is a flag such as --cache-size 512MiB.
type sizeFlag int64

func (f *sizeFlag) Set(text string) error {
	n, err := size.Parse(text)
	*f = sizeFlag(n)
	return err
}

func (f *sizeFlag) String() string {
	if f == nil || *f == 0 {
		return "" // so that help names no default
	}
	return strings.ReplaceAll(size.Format(int64(*f)), " ", "")
}

func (f *sizeFlag) Type() string { return "SIZE" }

// A cacheSizeFlag is a sizeFlag that also takes a share of the memory, such as 50%.
type cacheSizeFlag struct{ *sizeFlag }

func (f cacheSizeFlag) Set(text string) error {
	n, err := memory.ParseCacheSize(text)
	*f.sizeFlag = sizeFlag(n)
	return err
}

// A choiceFlag takes one of a few words, in any letter case.
type choiceFlag struct {
	value   string
	choices []string
}

// oneOf returns a flag whose default is the first choice.
func oneOf(choices ...string) *choiceFlag {
	return &choiceFlag{value: choices[0], choices: choices}
}

func (f *choiceFlag) Set(text string) error {
	word := strings.ToLower(strings.TrimSpace(text))
	if !slices.Contains(f.choices, word) {
		return fmt.Errorf("use one of %s", strings.Join(f.choices, ", "))
	}
	f.value = word
	return nil
}

func (f *choiceFlag) String() string { return f.value }
func (f *choiceFlag) Type() string   { return "WORD" }

// usage ends a flag's description with its choices.
func (f *choiceFlag) usage(description string) string {
	return description + ": " + strings.Join(f.choices, ", ")
}

func policyFlag() *choiceFlag {
	return oneOf("auto", "lru", "mru", "clock", "lirs", "tinylfu", "priority", "level")
}

func allocatorFlag() *choiceFlag { return oneOf("auto", "mgr", "global") }
