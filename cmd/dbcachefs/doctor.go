package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/doctor"
	"github.com/dbcachefs/dbcachefs/internal/mount/control"
)

func doctorCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "doctor [flags] MOUNTPOINT",
		Short: "Name what holds a mount back, and how to mend it",
		Long: "It watches the mount for a moment, so run it while the database is busy. The exit status is 1 if it\n" +
			"finds anything. Only root is shown the files and processes of other users.",
		Example: examples("dbcachefs doctor /srv/db", "dbcachefs doctor --json --interval 30s /srv/db"),
	}
	interval := c.Flags().Duration("interval", 2*time.Second, "`TIME` for which to watch")
	asJSON := c.Flags().Bool("json", false, "print JSON")
	c.RunE = func(_ *cobra.Command, operands []string) error {
		if *interval < minInterval || *interval > control.MaxWatch {
			return usagef("--interval must be from %v to %v", minInterval, control.MaxWatch)
		}
		p, err := locate(operands[0])
		if err != nil {
			return err
		}
		if !p.info.IsDir() {
			return fmt.Errorf("%s is a file; name its mountpoint, %s", operands[0], p.mountpoint)
		}
		diagnosis, err := doctor.Examine(doctor.Mount{Point: p.mountpoint, Dir: p.path, Device: deviceOf(p.info)}, *interval)
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(diagnosis)
		} else {
			_, err = fmt.Print(diagnosis.Text())
		}
		if err == nil && !diagnosis.Healthy {
			return reportedError{exitFailure}
		}
		return err
	}
	return c
}
