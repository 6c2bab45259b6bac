// Command dbcachefs mounts a directory behind a page cache made for databases.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/internal/text/display"
)

// commands are listed in this order by --help.
func commands() []*cobra.Command {
	return []*cobra.Command{
		mountCommand(),
		unmountCommand(),
		upgradeCommand(),
		syncCommand(),
		execCommand(),
		statsCommand(),
		topCommand(),
		doctorCommand(),
		hintCommand(),
		warmCommand(),
		evictCommand(),
		resizeCommand(),
		simulateCommand(),
		adviseCommand(),
		manualCommand(),
		versionCommand(),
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
	root := rootCommand()
	root.SetArgs(args)
	return root.Execute()
}

func isCommand(name string) bool {
	found, _, _ := rootCommand().Find([]string{name})
	return found.HasParent()
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:     "dbcachefs COMMAND [flags] ...",
		Short:   "A page cache for databases, mounted over their directory",
		Version: version,
		Example: examples("dbcachefs mount --daemon --cache-size 1GiB /srv/db", "dbcachefs stats /srv/db", "dbcachefs unmount /srv/db"),
		// main prints errors, each on one line.
		SilenceErrors: true, SilenceUsage: true,
	}
	root.Flags().BoolP("version", "V", false, "name the release")
	root.SetFlagErrorFunc(func(c *cobra.Command, err error) error { return usagef("%w; see %s --help", err, c.CommandPath()) })
	root.AddCommand(commands()...)
	addHelp(root)
	checkOperands(root)
	return root
}

// checkOperands makes c and its subcommands refuse operands that their usage lines do not allow.
func checkOperands(c *cobra.Command) {
	for _, sub := range c.Commands() {
		checkOperands(sub)
	}
	if c.HasSubCommands() {
		c.Args = cobra.ArbitraryArgs
		c.RunE = func(_ *cobra.Command, operands []string) error {
			if len(operands) > 0 {
				return usagef("unknown command %q; see %s --help", operands[0], c.CommandPath())
			}
			c.PrintErr(c.UsageString())
			return usagef("name a command")
		}
		return
	}
	usage := strings.Replace(c.Use, " [flags]", "", 1)
	most := strings.Count(usage, " ")
	c.Args = func(_ *cobra.Command, operands []string) error {
		if n := len(operands); n > most && !strings.Contains(usage, "...") || n < most-strings.Count(usage, "[") {
			return usagef("usage: %s", c.UseLine())
		}
		return nil
	}
}

// A usageError ends the program with status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// A reportedError ends the program with its status, and nothing more to say.
type reportedError struct{ status int }

func (e reportedError) Error() string { return fmt.Sprint("exit status ", e.status) }
