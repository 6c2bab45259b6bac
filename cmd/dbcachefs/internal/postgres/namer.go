package postgres

import (
	"cmp"
	"path/filepath"
	"strconv"
	"time"
)

// A database is asked again after a minute, as relations get renamed, and
// sooner if a file has no name yet. Asking costs the server a connection.
const refreshAll, refreshUnknown = time.Minute, 10 * time.Second

// A Namer labels files with the relations that they hold.
type Namer struct {
	Psql string // as in Cluster
	// DataDir is the cluster of files in a tablespace, whose path does not tell.
	DataDir string
	// Err is the first failure to get names from a running server.
	Err error

	directories map[string]*directory
	clusters    map[string]*databaseList
}

// A directory holds files of one database.
type directory struct {
	read   time.Time
	labels map[string]string // by the name of a relation's first file
}

// outdated waits the longer time after a failure, which the server may log.
func (d *directory) outdated(file string) bool {
	age := time.Since(d.read)
	return age > refreshAll || age > refreshUnknown && len(d.labels) > 0 && d.labels[file] == ""
}

type databaseList struct {
	read      time.Time
	databases []database
}

// Name returns the label of the file at a resolved path, or "" if there is none.
func (n *Namer) Name(path string) string {
	parts := fileName.FindStringSubmatch(filepath.Base(path))
	if parts == nil {
		return ""
	}
	if n.directories == nil {
		n.directories, n.clusters = map[string]*directory{}, map[string]*databaseList{}
	}
	dir := filepath.Dir(path)
	d := n.directories[dir]
	if d == nil || d.outdated(parts[1]) {
		d = &directory{labels: n.labelsIn(dir)}
		d.read, n.directories[dir] = time.Now(), d
	}
	if label := d.labels[parts[1]]; label == "" || parts[2] == "" {
		return label
	}
	return d.labels[parts[1]] + " (" + parts[2] + ")"
}

func (n *Namer) labelsIn(dir string) map[string]string {
	shared := filepath.Base(dir) == sharedDir
	oid, err := strconv.ParseUint(filepath.Base(dir), 10, 32)
	if err != nil && !shared {
		return nil
	}
	cluster := Cluster{filepath.Dir(dir), n.Psql}
	if !shared {
		cluster.Dir = filepath.Dir(cluster.Dir)
	}
	if !isDataDirectory(cluster.Dir) {
		cluster.Dir = n.DataDir
	}
	if cluster.Dir == "" || !cluster.running() {
		return nil
	}
	for _, db := range n.databasesOf(cluster) {
		if shared || db.OID == uint32(oid) {
			c, err := cluster.catalog(db.Name)
			n.Err = cmp.Or(n.Err, err)
			return c.labelsIn(cluster.Dir, dir)
		}
	}
	return nil
}

func (n *Namer) databasesOf(cluster Cluster) []database {
	list := n.clusters[cluster.Dir]
	if list == nil || time.Since(list.read) > refreshUnknown {
		databases, err := cluster.databases()
		list = &databaseList{time.Now(), databases}
		n.clusters[cluster.Dir], n.Err = list, cmp.Or(n.Err, err)
	}
	return list.databases
}

// labelsIn goes by where each path really leads: two tablespaces may use one file name.
func (c catalog) labelsIn(dataDir, dir string) map[string]string {
	labels, resolved := map[string]string{}, map[string]string{}
	for _, r := range c.relations {
		parent, name := filepath.Split(r.Path)
		if _, known := resolved[parent]; !known {
			resolved[parent], _ = filepath.EvalSymlinks(filepath.Join(dataDir, parent))
		}
		if resolved[parent] == dir && name != "" {
			labels[name] = c.label(r)
		}
	}
	return labels
}
