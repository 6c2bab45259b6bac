package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"slices"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

const mib = 1 << 20

// dataVersion is part of a prepared set's name. Raise it when the content or
// the manifest changes.
const dataVersion = 1

// A dataset is a directory of files that is made once, kept in the work
// folder, and copied to the volume under test.
type dataset struct {
	name     string
	pageSize int
	// reserve is the memory that the programs on this data need beside a cache, with the small pool.
	reserve int64
	// user is the account that the database runs as, if it is not root.
	user string
	// The database's own pool gets these parts of the memory beside a mount, as the guides
	// advise. They are 0 for one that cannot use all the memory for one pool.
	poolPercent, poolPercentWithDisk int64
	// fill makes the files in dir, for a cgroup of the given size.
	fill func(t rig.T, dir string, memory int64) manifest
}

func (d *dataset) hasPool() bool { return d.poolPercent > 0 }

// A manifest describes a prepared set.
type manifest struct {
	Name     string   `json:"name"`
	Rows     int64    `json:"rows"`  // of the table that is looked up by id
	Files    []string `json:"files"` // the tables and indexes, without logs
	Bytes    int64    `json:"bytes"`
	PageSize int      `json:"page_size"`
	// Ratio is how far single pages compress with zstd at its fastest level.
	Ratio float64 `json:"ratio"`
	dir   string
}

// prepareAll prepares the workloads' sets side by side, and returns them by name.
func prepareAll(workloads []*workload, work string, memory int64) (map[string]manifest, error) {
	var needed []*dataset
	for _, w := range workloads {
		if !slices.Contains(needed, w.data) {
			needed = append(needed, w.data)
		}
	}
	made := make([]manifest, len(needed))
	var group errgroup.Group
	for i, d := range needed {
		group.Go(func() error { return rig.Scope(func(t rig.T) { made[i] = d.prepare(t, work, memory) }) })
	}
	err := group.Wait()
	sets := map[string]manifest{}
	for _, m := range made {
		sets[m.Name] = m
	}
	return sets, err
}

// prepare returns the kept set, making it first if need be. The manifest is
// written last, so a set that was cut short is made again.
func (d *dataset) prepare(t rig.T, work string, memory int64) (m manifest) {
	dir := filepath.Join(work, fmt.Sprintf("%s-%dM-v%d", d.name, memory/mib, dataVersion))
	if err := readJSON(dir+".json", &m); errors.Is(err, fs.ErrNotExist) {
		log.Printf("preparing %s", dir)
		rig.Check(t, os.RemoveAll(dir))
		rig.Check(t, os.Mkdir(dir, 0o755))
		rig.Check(t, rig.Scope(func(t rig.T) { m = d.fill(t, dir, memory) }))
		m.Name, m.PageSize = d.name, d.pageSize
		rig.Check(t, m.survey(dir))
		rig.Run(t, "sync", "--file-system", dir)
		rig.Check(t, writeJSON(dir+".json", m))
	} else {
		rig.Check(t, err)
	}
	m.dir = dir
	return m
}

// survey adds up the files' sizes, and compresses an even sample of their pages.
func (m *manifest) survey(dir string) error {
	const stride = 61 // pages; a prime, so as not to fall in step with a file's layout
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false))
	if err != nil {
		return err
	}
	page := make([]byte, m.PageSize)
	var plain, packed int
	for _, name := range m.Files {
		f, err := os.Open(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		info, err := f.Stat()
		for off := int64(0); err == nil && off+int64(len(page)) <= info.Size(); off += stride * int64(len(page)) {
			_, err = f.ReadAt(page, off)
			plain += len(page)
			packed += len(encoder.EncodeAll(page, nil))
		}
		if err = errors.Join(err, f.Close()); err != nil {
			return err
		}
		m.Bytes += info.Size()
	}
	m.Ratio = float64(plain) / float64(packed)
	return nil
}

// shopRows writes the two tables as tab-separated text: customers as large as
// the memory, and orders half as large again.
func shopRows(t rig.T, memory int64) (customersFile, ordersFile string, orders int64) {
	dir, c := rig.Dir(t), newContent(1)
	customersFile, ordersFile = filepath.Join(dir, "customers"), filepath.Join(dir, "orders")
	customers, err := c.writeRows(customersFile, c.customer, untilBytes(memory))
	rig.Check(t, err)
	orders, err = c.writeRows(ordersFile, func(id int64) { c.order(id, customers) }, untilBytes(memory*3/2))
	rig.Check(t, err)
	return customersFile, ordersFile, orders
}

func readJSON[V any](path string, into *V) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(text, into); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// writeJSON replaces the file in one step, so an interrupted run leaves it whole.
func writeJSON[V any](path string, value V) error {
	text, err := json.MarshalIndent(value, "", " ")
	if err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", append(text, '\n'), 0o644); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}
