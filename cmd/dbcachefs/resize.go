package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
	"github.com/dbcachefs/dbcachefs/internal/process/memory"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
	"github.com/dbcachefs/dbcachefs/xattr"
)

func resizeCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "resize MOUNTPOINT SIZE",
		Short: "Change the size of a mount's cache",
		Long: "SIZE may be a share of the daemon's memory limit, such as 50%. It lasts until the unmount.\n" +
			"Shrinking evicts the coldest pages, and gives their memory back.",
		Example: examples("dbcachefs resize /srv/db 8GiB", "dbcachefs resize /srv/db 25%"),
	}
	c.RunE = func(_ *cobra.Command, operands []string) error { return resize(operands[0], operands[1]) }
	return c
}

func resize(mountpoint, text string) error {
	// Only the form is checked here: a share is one of the daemon's memory, not of ours.
	if _, err := memory.ParseCacheSize(text); err != nil {
		return usageError{err}
	}
	mount, err := attach.LiveAt(mountpoint)
	if err != nil {
		return err
	}
	var before, after report.Mount
	if err := decodeStats(mount.Mountpoint, &before); err != nil {
		return err
	}
	warning, err := control.Set(mount.Mountpoint, xattr.CacheSize, text)
	if errors.Is(err, fs.ErrPermission) {
		err = fmt.Errorf("%w; only root and the user who mounted it may resize the cache", err)
	}
	if err != nil {
		return fmt.Errorf("%s keeps its cache of %s: %w", mount.Mountpoint, size.Format(before.CacheSize), err)
	}
	if warning != "" {
		note("warning: " + warning)
	}
	if err := decodeStats(mount.Mountpoint, &after); err != nil {
		return err
	}
	_, err = fmt.Printf("the cache has %s, and had %s\n", size.Format(max(after.CacheSize, after.MaxCacheSize)), size.Format(before.CacheSize))
	return err
}
