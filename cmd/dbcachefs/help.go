package main

import (
	_ "embed"
	"fmt"
	"os"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const version = "0.1.0"

// manualText is the Markdown of the manual page, with a %s each for the version, the
// summary, the synopsis and the commands.
//
//go:embed manual.md
var manualText string

// helpTemplate differs from cobra's own in that it shows both descriptions, and wraps those of the flags.
const helpTemplate = `Usage: {{.UseLine}}

{{.Short}}.
{{with .Long}}
{{.}}
{{end}}{{if .HasAvailableSubCommands}}
Commands:
{{range .Commands}}{{if .IsAvailableCommand}}  {{rpad .Name .NamePadding}} {{.Short}}
{{end}}{{end}}{{end}}{{with flagUsages .LocalFlags}}
Flags:
{{.}}{{end}}{{with .Example}}
Examples:
{{.}}
{{end}}`

func init() {
	cobra.EnableCommandSorting = false
	cobra.AddTemplateFunc("flagUsages", func(flags *pflag.FlagSet) string {
		const noise = "[=true|false]" // pflag prints it after each switch
		return strings.ReplaceAll(flags.FlagUsagesWrapped(100), noise, strings.Repeat(" ", len(noise)))
	})
}

func examples(lines ...string) string { return "  " + strings.Join(lines, "\n  ") }

// addHelp adds the commands help and completion, once root has all the others.
func addHelp(root *cobra.Command) {
	root.SetUsageTemplate(helpTemplate)
	root.SetHelpTemplate(helpTemplate)
	root.SetVersionTemplate("{{.Name}} {{.Version}}\n")
	root.InitDefaultHelpFlag()
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	for _, c := range root.Commands() {
		if c.Name() == "help" { // cobra's own succeeds for a command that does not exist
			c.Use = "help [COMMAND...]"
			c.RunE = func(_ *cobra.Command, names []string) error { return dispatchHelp(names) }
		}
		c.DisableFlagsInUseLine, c.Flags().SortFlags = true, false
		c.Flags().VisitAll(func(flag *pflag.Flag) {
			if choice, ok := flag.Value.(*choiceFlag); ok {
				// This fails only for a flag that is missing, or has a completion.
				_ = c.RegisterFlagCompletionFunc(flag.Name, cobra.FixedCompletions(choice.choices, cobra.ShellCompDirectiveNoFileComp))
			}
		})
	}
}

func dispatchHelp(names []string) error {
	if len(names) > 0 && !isCommand(names[0]) {
		return dispatch(names[:1])
	}
	return dispatch(append(names, "--help"))
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Name the release", Hidden: true,
		RunE: func(*cobra.Command, []string) error { return dispatch([]string{"--version"}) },
	}
}

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "manual",
		Short:   "Print the manual page",
		Example: examples("dbcachefs manual | man -l -"),
		RunE: func(c *cobra.Command, _ []string) error {
			// One page holds all commands, where cobra would give each its own.
			var sections strings.Builder
			for _, sub := range c.Root().Commands() {
				if sub.IsAvailableCommand() {
					fmt.Fprintf(&sections, "## %s\n```\n%s```\n", sub.Name(), sub.UsageString())
				}
			}
			_, err := os.Stdout.Write(md2man.Render(fmt.Appendf(nil, manualText, version, c.Root().Short, c.Root().Use, &sections)))
			return err
		},
	}
}
