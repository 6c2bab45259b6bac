package main

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"
)

// version is the release, which `make deb` reads from this line.
const version = "0.1.0"

// helpWidth is the column at which the descriptions of flags wrap.
const helpWidth = 100

// boolValues is what pflag prints after each switch, where it is only noise.
const boolValues = "[=true|false]"

func overview() string {
	var out strings.Builder
	out.WriteString("dbcachefs is a page cache for databases, mounted over their directory.\n\n" +
		"Usage: dbcachefs COMMAND [flags] ...\n\nCommands:\n")
	for _, c := range commands() {
		fmt.Fprintf(&out, "  %-11s %s\n", c.name, c.summary)
	}
	out.WriteString(`
Examples:
  dbcachefs mount --daemon --cache-size 1GiB /srv/db
  dbcachefs stats /srv/db
  dbcachefs unmount /srv/db

dbcachefs COMMAND --help describes a command; dbcachefs --version names the release.
`)
	return out.String()
}

func (c command) synopsis(flags *pflag.FlagSet) string {
	if flags.HasFlags() {
		return "dbcachefs " + c.name + " [flags] " + c.operands
	}
	return strings.TrimSpace("dbcachefs " + c.name + " " + c.operands)
}

func (c command) help(flags *pflag.FlagSet) string {
	text := "Usage: " + c.synopsis(flags) + "\n\n" + c.summary + ".\n"
	if c.details != "" {
		text += "\n" + c.details + "\n"
	}
	if flags.HasFlags() {
		text += "\nFlags:\n" + strings.ReplaceAll(flags.FlagUsagesWrapped(helpWidth), boolValues, strings.Repeat(" ", len(boolValues)))
	}
	return text + "\nExamples:\n  " + strings.Join(c.examples, "\n  ") + "\n"
}
