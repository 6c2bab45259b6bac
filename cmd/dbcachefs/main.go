// Command dbcachefs mounts a directory behind a page cache made for databases.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// commands are listed in this order by --help.
func commands() []command {
	return []command{
		mountCommand(),
		unmountCommand(),
		syncCommand(),
		execCommand(),
		statsCommand(),
		topCommand(),
		hintCommand(),
		warmCommand(),
		evictCommand(),
		resizeCommand(),
		simulateCommand(),
		adviseCommand(),
		manualCommand(),
		completionCommand(),
	}
}

// Exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	err := run(os.Args[0], os.Args[1:])
	if err == nil {
		return
	}
	if reported, ok := errors.AsType[reportedError](err); ok {
		os.Exit(reported.status)
	}
	note(err.Error())
	if _, wrongUsage := errors.AsType[usageError](err); wrongUsage {
		os.Exit(exitUsage)
	}
	os.Exit(exitFailure)
}

// note prints one line on standard error.
func note(message string) {
	fmt.Fprintln(os.Stderr, "dbcachefs:", display.Line(strings.ReplaceAll(message, "\n", "; ")))
}

func dispatch(args []string) error {
	if len(args) == 0 {
		fmt.Fprint(os.Stderr, overview())
		return usagef("name a command")
	}
	name, rest := args[0], args[1:]
	switch name {
	case "--version", "-V", "version":
		fmt.Println("dbcachefs", version)
		return nil
	case "--help", "-h", "help":
		if len(rest) == 0 {
			fmt.Print(overview())
			return nil
		}
		name, rest = rest[0], []string{"--help"}
	}
	if c := findCommand(name); c != nil {
		return c.execute(rest)
	}
	return usagef("unknown command %q; see dbcachefs --help", name)
}

func findCommand(name string) *command {
	if name == "umount" { // as the system spells it
		name = "unmount"
	}
	for _, c := range commands() {
		if c.name == name {
			return &c
		}
	}
	return nil
}

// A command is one subcommand.
type command struct {
	name     string
	operands string // as in the usage line: "DIR [MOUNTPOINT]"
	summary  string // one line, no full stop
	details  string // optional paragraphs for --help
	examples []string
	// setup declares the flags. The function it returns runs once they are
	// parsed, with as many operands as the usage line allows.
	setup func(flags *pflag.FlagSet) func(operands []string) error
}

func (c command) newFlagSet() *pflag.FlagSet {
	flags := pflag.NewFlagSet(c.name, pflag.ContinueOnError)
	flags.SortFlags = false
	flags.Usage = func() {}
	return flags
}

// flags returns the command's flags, for describing them.
func (c command) flags() *pflag.FlagSet {
	flags := c.newFlagSet()
	c.setup(flags)
	return flags
}

func (c command) execute(args []string) error {
	flags := c.newFlagSet()
	action := c.setup(flags)
	err := flags.Parse(args)
	if errors.Is(err, pflag.ErrHelp) {
		fmt.Print(c.help(flags))
		return nil
	}
	if err != nil {
		return usagef("%s; see dbcachefs %s --help", err.Error(), c.name)
	}
	most := len(strings.Fields(c.operands))
	if n := flags.NArg(); n > most && !strings.Contains(c.operands, "...") || n < most-strings.Count(c.operands, "[") {
		return usagef("usage: %s", c.synopsis(flags))
	}
	return action(flags.Args())
}

// A usageError ends the program with status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// A reportedError ends the program with its status, and nothing more to say.
type reportedError struct{ status int }

func (e reportedError) Error() string { return fmt.Sprint("exit status ", e.status) }
