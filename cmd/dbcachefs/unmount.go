package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/report"
)

func unmountCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "unmount [flags] MOUNTPOINT",
		Short: "Write everything to the device, and unmount",
		Long: "If the mount is busy, or a file cannot be written, it says so and leaves the mount up.\n" +
			"It also clears the stale mount of a daemon that was killed, once its files are closed.",
		Example: examples("dbcachefs unmount /srv/db"),
		Aliases: []string{"umount"}, // as the system spells it
	}
	flags := c.Flags()
	lazy := flags.Bool("lazy", false, "detach even if busy; the daemon serves open files until they are closed")
	force := flags.Bool("force", false, "unmount even if files cannot be written, and lose those writes")
	c.RunE = func(_ *cobra.Command, operands []string) error { return unmount(operands[0], *lazy, *force) }
	return c
}

func syncCommand() *cobra.Command {
	c := &cobra.Command{
		Use:     "sync MOUNTPOINT",
		Short:   "Write everything to the device",
		Long:    "Run it before a snapshot of the volume: sync(1) and syncfs(2) do not reach the daemon.",
		Example: examples("dbcachefs sync /srv/db"),
	}
	c.RunE = func(_ *cobra.Command, operands []string) error {
		mount, err := attach.LiveAt(operands[0])
		if err != nil {
			return err
		}
		return control.Sync(mount.Mountpoint)
	}
	return c
}

func unmount(mountpoint string, lazy, force bool) error {
	mount, err := attach.At(mountpoint)
	if err != nil {
		return err
	}
	// This process must not be what keeps the mount busy.
	if err := os.Chdir("/"); err != nil {
		return err
	}
	if mount.Stale() {
		return unmountStale(mount, lazy || force)
	}
	var stats report.Mount
	err = decodeStats(mount.Mountpoint, &stats)
	var unwritten error
	switch {
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() == 0:
		// A user's mount is closed even to root. Its daemon flushes as it ends.
	case err != nil:
		return err
	default:
		unwritten = control.Sync(mount.Mountpoint)
	}
	if unwritten != nil && !force {
		return fmt.Errorf("%s stays mounted: %w; mend the cause and unmount again, or give up those writes with --force",
			mount.Mountpoint, unwritten)
	}

	if lazy {
		err = attach.DetachLazily(mount.Mountpoint)
	} else if err = mount.Shutdown(cmp.Or(keeper.PID(mount.Device(), mount.Owner()), stats.PID)); errors.Is(err, attach.ErrMountedElsewhere) {
		note(mount.Mountpoint + " is unmounted, but " + err.Error())
		err = nil
	}
	if unwritten != nil && (err == nil || errors.Is(err, attach.ErrDaemonFailed)) {
		return fmt.Errorf("%s is unmounted, but %w", mount.Mountpoint, unwritten)
	}
	return err
}

func unmountStale(mount attach.Mount, evenIfInUse bool) (err error) {
	if evenIfInUse {
		err = attach.DetachLazily(mount.Mountpoint)
	} else {
		err = mount.ClearStale()
	}
	if err == nil {
		note("the daemon of " + mount.Mountpoint + " had died; as after a power cut, only what was synced is sure to be there")
	}
	return err
}
