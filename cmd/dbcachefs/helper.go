package main

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
)

// run picks the program by its name: mount(8) and umount(8) call it as their
// helper, with flags of their own, and systemd as a generator.
func run(name string, args []string) error {
	switch {
	case filepath.Base(name) == "mount."+attach.FSType:
		return mountHelper(args)
	case filepath.Base(name) == "umount."+attach.FSType:
		return umountHelper(args)
	case filepath.Base(name) == generatorName:
		return generateUnits(args)
	// Where only the binary is installed, mount.fuse3 runs: dbcachefs DIR MOUNTPOINT -o OPTIONS
	case len(args) == 4 && args[2] == "-o" && filepath.IsAbs(args[1]) && !isCommand(args[0]):
		return mountHelper(args)
	}
	return dispatch(args)
}

// helperFlags are those that both programs may pass on.
func helperFlags() (flags *pflag.FlagSet, noMtab *bool) {
	flags = pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Usage = func() {}
	flags.BoolP("verbose", "v", false, "")
	flags.StringP("types", "t", "", "")
	return flags, flags.BoolP("no-mtab", "n", false, "")
}

func mountHelper(args []string) error {
	flags, noMtab := helperFlags()
	flags.BoolP("sloppy", "s", false, "")
	fake := flags.BoolP("fake", "f", false, "")
	options := flags.StringP("options", "o", "", "")
	if err := flags.Parse(args); err != nil || flags.NArg() != 2 {
		return usagef("usage: mount -t %s [-o OPTIONS] DIR MOUNTPOINT", attach.FSType)
	}
	if *fake {
		return nil
	}
	if words := strings.Split(*options, ","); slices.Contains(words, "remount") {
		return remount(flags.Arg(1), words)
	}
	err := dispatch(append([]string{"mount", "--daemon", "-o", *options, "--"}, flags.Args()...))
	if err != nil || isDetached() || *noMtab {
		return err
	}
	if err := attach.Register(flags.Arg(1), *options); err != nil {
		note("mounted, but umount may return before the flush, so use dbcachefs unmount: " + err.Error())
	}
	return nil
}

func umountHelper(args []string) error {
	flags, _ := helperFlags()
	flags.BoolP("read-only", "r", false, "")
	lazy := flags.BoolP("lazy", "l", false, "")
	force := flags.BoolP("force", "f", false, "")
	if err := flags.Parse(args); err != nil || flags.NArg() != 1 {
		return usagef("usage: umount [-l] [-f] MOUNTPOINT")
	}
	return unmount(flags.Arg(0), *lazy, *force)
}
