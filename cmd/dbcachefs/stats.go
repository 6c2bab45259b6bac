package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/dbcachefs/dbcachefs/internal/mounting"
	"github.com/dbcachefs/dbcachefs/internal/report"
	"github.com/dbcachefs/dbcachefs/internal/top"
	"github.com/dbcachefs/dbcachefs/xattr"
)

// maxAttributeBytes is the kernel's limit on the value of an attribute.
const maxAttributeBytes = 64 << 10

func statsCommand() command {
	return command{
		name:     "stats",
		operands: "PATH",
		summary:  "Show the statistics of a mount or of one file",
		details:  "PATH is the root of a mount, or a regular file on it.",
		examples: []string{"dbcachefs stats /srv/db", "dbcachefs stats --json /srv/db/shop.db"},
		setup: func(flags *pflag.FlagSet) func([]string) error {
			asJSON := flags.Bool("json", false, "print JSON")
			return func(operands []string) error {
				text, err := describe(operands[0], *asJSON)
				if err == nil {
					_, err = fmt.Print(text)
				}
				return err
			}
		},
	}
}

func describe(path string, asJSON bool) (string, error) {
	mount, path, err := mounting.Containing(path)
	if err != nil {
		return "", err
	}
	if err := mount.CheckLive(); err != nil {
		return "", err
	}
	if info, err := os.Stat(path); err == nil && path != mount.Mountpoint && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s has no statistics; name a regular file, or the mount's root, %s", path, mount.Mountpoint)
	}
	if asJSON {
		raw, err := readStats(path)
		if err != nil {
			return "", err
		}
		var indented bytes.Buffer
		err = json.Indent(&indented, bytes.TrimSpace(raw), "", "  ")
		return indented.String() + "\n", err
	}
	var whole report.Mount
	if err := decodeStats(mount.Mountpoint, &whole); err != nil || path == mount.Mountpoint {
		return top.MountSummary(whole), err
	}
	var file report.File
	err = decodeStats(path, &file)
	return top.FileSummary(file, whole.PageSize), err
}

func readStats(path string) ([]byte, error) {
	value := make([]byte, maxAttributeBytes)
	n, err := unix.Getxattr(path, xattr.Stats, value)
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%s: %w; run this as a user who may read it", path, err)
	}
	if err != nil {
		return nil, fmt.Errorf("read the statistics of %s: %w", path, err)
	}
	return value[:n], nil
}

func decodeStats[T report.Mount | report.File](path string, into *T) error {
	raw, err := readStats(path)
	if err != nil {
		return err
	}
	return json.Unmarshal(raw, into)
}
