package main

import (
	"os"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/dbcachefs/dbcachefs/internal/control"
	"github.com/dbcachefs/dbcachefs/internal/mounting"
	"github.com/dbcachefs/dbcachefs/internal/top"
)

// minInterval keeps top from competing with the database for the daemon.
const minInterval = 100 * time.Millisecond

func topCommand() command {
	return command{
		name:     "top",
		operands: "MOUNTPOINT",
		summary:  "Watch the files of a mount",
		details: "PAGES are resident, and ZIP are those of them that are compressed. READS and WRITES go to the device.\n" +
			"Without a terminal, it prints the totals once. Only the mount's owner and root may run it.",
		examples: []string{"dbcachefs top /srv/db", "dbcachefs top --count 6 --interval 10s /srv/db > minute.txt"},
		setup: func(flags *pflag.FlagSet) func([]string) error {
			var watcher top.Watcher
			flags.DurationVar(&watcher.Interval, "interval", time.Second, "`TIME` between updates")
			count := flags.Int("count", 0, "print `N` plain tables: the totals, then the rates of each interval")
			flags.IntVar(&watcher.Rows, "files", 0, "list only the `N` files with the most pages in a plain table")
			return func(operands []string) error {
				if watcher.Interval < minInterval || *count < 0 || watcher.Rows < 0 {
					return usagef("--interval must be at least %v, and --count and --files not negative", minInterval)
				}
				return watch(watcher, operands[0], *count)
			}
		},
	}
}

func watch(watcher top.Watcher, mountpoint string, count int) error {
	mount, err := mounting.At(mountpoint)
	if err != nil {
		return err
	}
	watcher.Title = mount.Mountpoint
	watcher.Fetch = func() (top.Snapshot, error) { return snapshot(mount.Mountpoint) }
	if count == 0 && term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stdout.Fd())) && os.Getenv("TERM") != "dumb" {
		return watcher.Interact(os.Stdin, os.Stdout)
	}
	return watcher.Print(os.Stdout, max(count, 1))
}

func snapshot(mountpoint string) (s top.Snapshot, err error) {
	if _, err := mounting.LiveAt(mountpoint); err != nil {
		return s, err
	}
	if err := decodeStats(mountpoint, &s.Mount); err != nil {
		return s, err
	}
	s.Time = time.Now()
	s.Files, err = control.Files(mountpoint)
	return s, err
}
