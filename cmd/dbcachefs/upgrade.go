package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
	"github.com/dbcachefs/dbcachefs/internal/workload/trace"
)

func upgradeCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "upgrade [flags] MOUNTPOINT",
		Short: "Let this program take a running mount over, or change its flags",
		Long: "Programs see a short pause, and the cache stays warm. If the new daemon cannot start, the old one goes on.\n" +
			"It takes the flags of mount. Those that are not given keep their values, and the file of --config is read again.\n" +
			"--page-size and the options of -o cannot change.",
		Example: examples("dbcachefs upgrade /srv/db", "dbcachefs upgrade --compress on --metrics-addr 127.0.0.1:9477 /srv/db"),
	}
	flags := c.Flags()
	s := declareMountFlags(flags)
	defaults := flags.Bool("defaults", false, "give the flags that are not named their defaults, as mount would")
	c.RunE = func(_ *cobra.Command, operands []string) error {
		flags.Lookup("defaults").Changed = false
		changes, err := s.changesFor(flags)
		if err != nil {
			return err
		}
		if err := attach.CheckOptions(s.options); err != nil {
			return usageError{err}
		}
		mount, err := attach.LiveAt(operands[0])
		if err != nil {
			return err
		}
		return upgrade(mount, keeper.Request{Changes: changes, Defaults: *defaults})
	}
	return c
}

// changesFor returns the flags that were given, as a daemon in another directory needs them.
func (s *mountSettings) changesFor(flags *pflag.FlagSet) (_ keeper.Settings, err error) {
	if err := s.takeFlagsFromOptions(flags); err != nil {
		return keeper.Settings{}, err
	}
	for _, path := range []*string{&s.config, &s.stateDir, &s.trace, &s.logFile, &s.disk.dir} {
		if *path != "" {
			if *path, err = filepath.Abs(*path); err != nil {
				return keeper.Settings{}, err
			}
		}
	}
	changes := settingsOf(flags)
	delete(changes.Flags, "daemon") // the mount runs already, in the background or not
	if s.detectPageSize {
		delete(changes.Flags, "page-size")
	}
	if strings.Join(s.options, "") == "" {
		delete(changes.Flags, "options")
	}
	return changes, nil
}

func upgrade(mount attach.Mount, request keeper.Request) error {
	err := keeper.Upgrade(mount.Device(), mount.Owner(), request)
	if errors.Is(err, keeper.ErrNoKeeper) {
		return fmt.Errorf("%s cannot be taken over: it was mounted by a release that has no upgrade command, by another program, "+
			"or in another container; stop the database, unmount, and mount again with this release: %w", mount.Mountpoint, err)
	}
	if err != nil {
		return fmt.Errorf("%s is not upgraded: %w", mount.Mountpoint, err)
	}
	return nil
}

// previous returns the value that a flag had before an upgrade, or "" if it was not given.
func (d *daemon) previous(flag string) string {
	if d.link.Previous == nil || len(d.link.Previous.Flags[flag]) == 0 {
		return ""
	}
	return string(d.link.Previous.Flags[flag][0])
}

func (d *daemon) changes(flag string) bool {
	return exactValue(d.flags.Lookup(flag).Value) != d.previous(flag)
}

// prepareUpgrade refuses what cannot change while the mount lasts.
func (d *daemon) prepareUpgrade() error {
	if !d.detectPageSize && d.changes("page-size") {
		return fmt.Errorf("--page-size cannot change from %s while the mount lasts; leave it out, or unmount and mount again", d.previous("page-size"))
	}
	before := strings.Split(d.previous("options"), ",")
	if option := attach.FirstChange(before, d.options); option != "" {
		return fmt.Errorf("the mount option %s cannot change in an upgrade; leave it out, or use mount -o remount", option)
	}
	d.options = slices.Clip(before)
	d.flags.Lookup("options").Changed = true
	for _, fixed := range []string{"page-size", "daemon"} {
		if value := d.previous(fixed); value != "" {
			if err := d.flags.Set(fixed, value); err != nil {
				return err
			}
		}
	}
	if index := d.disk.config().IndexBytes(int(d.pageSize)); d.disk.size != 0 && 2*index > int64(d.cacheSize) {
		return fmt.Errorf("the index of the disk cache would take %s, over half of --cache-size; enlarge that, or lower --disk-cache-size", size.Format(index))
	}
	if d.trace == "" || !d.changes("trace") {
		return nil
	}
	// A successor only appends.
	path, err := d.mount.Outside(d.trace)
	if err != nil || path == d.previous("trace") {
		return nil //nolint:nilerr // preparePaths names the flag
	}
	writer, err := trace.Create(path, d.log)
	if err != nil {
		return err
	}
	return writer.Close()
}

// remount is mount -o remount. Its options may hold flags, as those of fstab do.
func remount(mountpoint string, options []string) error {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	s := declareMountFlags(flags)
	s.options = options
	changes, err := s.changesFor(flags)
	if err != nil {
		return err
	}
	mount, err := attach.LiveAt(mountpoint)
	if err != nil {
		return err
	}
	if err := mount.Remount(s.options); err != nil || len(changes.Flags) == 0 {
		return err
	}
	err = upgrade(mount, keeper.Request{Changes: changes, IfChanged: true})
	if errors.Is(err, keeper.ErrNoKeeper) {
		note(mount.Mountpoint + " is remounted, but its daemon keeps its flags until the next mount")
		return nil
	}
	return err
}
