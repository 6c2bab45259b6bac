package warm

import (
	"errors"
	"fmt"
	"hash/fnv"
	"os"
	"path/filepath"
)

// maxStateBytes is the state of a cache of about 300 GiB at its most scattered.
const maxStateBytes = 1 << 30

// statePath gives each cached directory its own file, so that mounts can share
// a state directory.
func statePath(stateDir, cachedDir string) string {
	hash := fnv.New64a()
	hash.Write([]byte(cachedDir))
	return filepath.Join(stateDir, fmt.Sprintf("%016x.state", hash.Sum64()))
}

func readState(path string) (*state, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxStateBytes {
		return nil, errDamaged
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return decode(data)
}

// writeState replaces path atomically. The directory is not synced: after a
// power cut the previous state serves as well.
func writeState(path string, s *state) error {
	// One name is enough, as a directory has one daemon, and a crash then
	// leaves nothing that the next save does not remove.
	temporary := path + ".new"
	_ = os.Remove(temporary)
	// The state names files, which other users may not know of.
	file, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(s.encode())
	if err = errors.Join(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary)
	}
	return err
}
