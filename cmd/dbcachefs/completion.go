package main

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"
)

func completionCommand() command {
	return command{
		name:     "completion",
		operands: "SHELL",
		summary:  "Print the completion script for bash, zsh or fish",
		examples: []string{"source <(dbcachefs completion bash)"},
		setup: func(*pflag.FlagSet) func([]string) error {
			return func(operands []string) error {
				script := map[string]func() string{"bash": bashScript, "zsh": zshScript, "fish": fishScript}[operands[0]]
				if script == nil {
					return usagef("unknown shell %q; use bash, zsh or fish", operands[0])
				}
				_, err := fmt.Print(script())
				return err
			}
		},
	}
}

// choicesOf returns the words that a flag takes, or "" if it is not of that kind.
func choicesOf(flag *pflag.Flag) string {
	if choice, ok := flag.Value.(*choiceFlag); ok {
		return strings.Join(choice.choices, " ")
	}
	return ""
}

// quotedSummary is a description that is safe within single quotes and zsh's brackets.
var quotedSummary = strings.NewReplacer("'", "", "`", "", `\`, "", "[", "(", "]", ")", ":", `\:`).Replace

func bashScript() string {
	var names []string
	var cases strings.Builder
	for _, c := range commands() {
		names = append(names, c.name)
		flags := []string{"--help"}
		c.flags().VisitAll(func(flag *pflag.Flag) {
			flags = append(flags, "--"+flag.Name)
			if choices := choicesOf(flag); choices != "" {
				fmt.Fprintf(&cases, "\t%s,--%s,*) words='%s' ;;\n", c.name, flag.Name, choices)
			}
		})
		fmt.Fprintf(&cases, "\t%s,*,-*) words='%s' ;;\n", c.name, strings.Join(flags, " "))
	}
	return `_dbcachefs() {
	local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD-1]} words=
	# Bash splits --flag=value into three words.
	[[ $previous != = ]] || previous=${COMP_WORDS[COMP_CWORD-2]}
	[[ $word != = ]] || word=
	((COMP_CWORD > 1)) || words='` + strings.Join(names, " ") + `'
	((COMP_CWORD == 1)) || case ${COMP_WORDS[1]},$previous,$word in
` + cases.String() + `	esac
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}
complete -o default -F _dbcachefs dbcachefs
`
}

func zshScript() string {
	var names, cases strings.Builder
	for _, c := range commands() {
		fmt.Fprintf(&names, " '%s:%s'", c.name, quotedSummary(c.summary))
		fmt.Fprintf(&cases, "%s) _arguments", c.name)
		c.flags().VisitAll(func(flag *pflag.Flag) {
			switch usage, choices := quotedSummary(flag.Usage), choicesOf(flag); {
			case flag.NoOptDefVal != "":
				fmt.Fprintf(&cases, " '--%s[%s]'", flag.Name, usage)
			case choices != "":
				fmt.Fprintf(&cases, " '--%s=[%s]:word:(%s)'", flag.Name, usage, choices)
			default:
				fmt.Fprintf(&cases, " '--%s=[%s]:value:_files'", flag.Name, usage)
			}
		})
		cases.WriteString(" '*:path:_files' ;;\n")
	}
	return `#compdef dbcachefs
if ((CURRENT == 2)); then
	local -a subcommands=(` + names.String() + ` )
	_describe command subcommands
	return
fi
shift words
((CURRENT--))
case $words[1] in
` + cases.String() + "esac\n"
}

func fishScript() string {
	var script strings.Builder
	describe := func(text string) string { return strings.ReplaceAll(quotedSummary(text), `\`, "") }
	for _, c := range commands() {
		fmt.Fprintf(&script, "complete -c dbcachefs -n __fish_use_subcommand -f -a %s -d '%s'\n", c.name, describe(c.summary))
		c.flags().VisitAll(func(flag *pflag.Flag) {
			value := ""
			if choices := choicesOf(flag); choices != "" {
				value = " -x -a '" + choices + "'"
			} else if flag.NoOptDefVal == "" {
				value = " -r"
			}
			fmt.Fprintf(&script, "complete -c dbcachefs -n '__fish_seen_subcommand_from %s' -l %s%s -d '%s'\n",
				c.name, flag.Name, value, describe(flag.Usage))
		})
	}
	return script.String()
}
