package main

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"
)

func manualCommand() command {
	return command{
		name:     "manual",
		summary:  "Print the manual page",
		examples: []string{"dbcachefs manual | man -l -"},
		setup: func(*pflag.FlagSet) func([]string) error {
			return func([]string) error {
				_, err := fmt.Print(manual())
				return err
			}
		},
	}
}

const manualHead = `.TH DBCACHEFS 1 "" "dbcachefs ` + version + `" "User Commands"
.nh
.ad l
.SH NAME
dbcachefs \- page cache for databases, mounted over their directory
.SH SYNOPSIS
.B dbcachefs
.I COMMAND
[flags] ...
.SH DESCRIPTION
dbcachefs is a FUSE filesystem that caches a directory's files in place of the kernel.
It resists scans, takes hints, compresses colder pages, and tells how much memory a workload needs.
The files stay plain, and the database needs no change.
What fsync acknowledged is on the device; to the rest, a killed daemon is a power cut.
.SH COMMANDS
`

const manualTail = `.SH ATTRIBUTES
Set them with dbcachefs hint, or with
.BR setfattr (1).
Each name starts with user.dbcachefs.
.TP
.BR priority ", " policy ", " pin ", " cache
Hints on a file, or on all that is below a directory. They are kept across remounts.
.TP
.BR range ", " advice
Hints on parts of a file. They end with the mount.
.TP
.B cache_size
On the root: resizes the cache.
.TP
.B stats
On a file or the root: its statistics as JSON. Read-only.
.SH EXIT STATUS
0 for success, 1 for a failure, 2 for wrong usage.
.SH FILES
.TP
.I /etc/dbcachefs/SERVICE.conf
Sets DIR and FLAGS for the systemd unit dbcachefs@SERVICE, which starts before SERVICE and stops after it.
.TP
.I /usr/share/doc/dbcachefs
Guides, the reference of hints, and example rules; under /usr/local after make install.
.SH SEE ALSO
.BR fstab (5),
.BR fusermount3 (1),
.BR getfattr (1)
`

// roff makes plain text safe to start a line of a manual page.
var roff = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n\n", "\n.PP\n\\&", "\n", "\n\\&")

// manual is made from the commands themselves, so that it cannot fall behind them.
func manual() string {
	var page strings.Builder
	put := func(macro, text string) { page.WriteString(macro + "\n\\&" + roff.Replace(text) + "\n") }
	page.WriteString(manualHead)
	for _, c := range commands() {
		flags := c.flags()
		put(".SS", c.synopsis(flags))
		put(".PP", strings.TrimSpace(c.summary+".\n"+c.details))
		flags.VisitAll(func(flag *pflag.Flag) {
			value, usage := pflag.UnquoteUsage(flag)
			name := strings.TrimSpace("--" + flag.Name + " " + value)
			if flag.Shorthand != "" {
				name = "-" + flag.Shorthand + ", " + name
			}
			switch flag.DefValue {
			case "", "0", "false", "[]":
			default:
				usage += " (default " + flag.DefValue + ")"
			}
			put(".TP\n.B", name)
			put(".br", usage)
		})
		put(".PP\n.EX", strings.Join(c.examples, "\n"))
		page.WriteString(".EE\n")
	}
	return page.String() + manualTail
}
