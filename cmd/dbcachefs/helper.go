package main

import (
	"path/filepath"

	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/internal/mounting"
)

// commandLine returns the arguments to dispatch. mount(8) and umount(8) call
// this program by other names, with flags of their own, which it translates.
func commandLine(argv []string) ([]string, error) {
	args := argv[1:]
	switch filepath.Base(argv[0]) {
	case "mount." + mounting.FSType:
		return fromMount(args)
	case "umount." + mounting.FSType:
		return fromUmount(args)
	}
	// Where only the binary is installed, mount.fuse3 runs: dbcachefs DIR MOUNTPOINT -o OPTIONS
	if len(args) == 4 && args[2] == "-o" && filepath.IsAbs(args[1]) && findCommand(args[0]) == nil {
		return fromMount(args)
	}
	return args, nil
}

// helperFlags accepts and ignores what both programs may pass on.
func helperFlags() *pflag.FlagSet {
	flags := command{}.newFlagSet()
	flags.BoolP("no-mtab", "n", false, "")
	flags.BoolP("verbose", "v", false, "")
	flags.StringP("types", "t", "", "")
	return flags
}

func fromMount(args []string) ([]string, error) {
	flags := helperFlags()
	flags.BoolP("sloppy", "s", false, "")
	fake := flags.BoolP("fake", "f", false, "")
	options := flags.StringP("options", "o", "", "")
	if err := flags.Parse(args); err != nil || flags.NArg() != 2 {
		return nil, usagef("usage: mount -t %s [-o OPTIONS] DIR MOUNTPOINT", mounting.FSType)
	}
	if *fake {
		return nil, reportedError{status: 0}
	}
	return append([]string{"mount", "--daemon", "-o", *options, "--"}, flags.Args()...), nil
}

func fromUmount(args []string) ([]string, error) {
	flags := helperFlags()
	flags.BoolP("read-only", "r", false, "")
	lazy := flags.BoolP("lazy", "l", false, "")
	force := flags.BoolP("force", "f", false, "")
	if err := flags.Parse(args); err != nil || flags.NArg() != 1 {
		return nil, usagef("usage: umount [-l] [-f] MOUNTPOINT")
	}
	line := []string{"unmount"}
	if *lazy {
		line = append(line, "--lazy")
	}
	if *force {
		line = append(line, "--force")
	}
	return append(line, "--", flags.Arg(0)), nil
}
