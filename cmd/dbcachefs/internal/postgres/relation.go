package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A relation is a table, an index or the like.
type relation struct {
	OID          uint32
	Schema, Name string
	Path         string // of its first file, from the data directory; empty if it has none
	// Parent is the relation of which this is a partition, the TOAST table or its index.
	Parent uint32
}

// It takes no lock on any relation but the catalogs.
const relationsQuery = `select json_agg(json_build_object('oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname,
	'path', pg_relation_filepath(c.oid), 'parent', coalesce(t.oid, x.indrelid, i.inhparent)::int8))
	from pg_class c join pg_namespace n on n.oid = c.relnamespace
	left join pg_class t on t.reltoastrelid = c.oid
	left join pg_index x on x.indexrelid = c.oid and n.nspname ~ '^pg_toast'
	left join pg_inherits i on i.inhrelid = c.oid and c.relispartition
	where c.relkind in ('r', 'i', 'm', 't', 'S', 'p', 'I')`

// A catalog is the relations of one database, by their OID.
type catalog struct {
	database  string
	relations map[uint32]relation
}

func (c Cluster) catalog(database string) (catalog, error) {
	var all []relation
	if err := c.query(database, relationsQuery, &all); err != nil {
		return catalog{}, err
	}
	found := catalog{database, make(map[uint32]relation, len(all))}
	for _, r := range all {
		if r.Path == "" || filepath.IsLocal(r.Path) {
			found.relations[r.OID] = r
		}
	}
	return found, nil
}

// maxNesting is deeper than anyone partitions, and ends the walk of a damaged catalog.
const maxNesting = 32

// lineage returns r and those that it is a part of, nearest first.
func (c catalog) lineage(r relation) (line []relation) {
	for known := true; known && len(line) < maxNesting; r, known = c.relations[r.Parent] {
		line = append(line, r)
	}
	return line
}

// label names a relation as Lookup takes it. TOAST goes by the table that it serves.
func (c catalog) label(r relation) string {
	line := c.lineage(r)
	at := max(0, slices.IndexFunc(line, func(r relation) bool { return !strings.HasPrefix(r.Schema, "pg_toast") }))
	name := quote(line[at].Schema) + "." + quote(line[at].Name) + [...]string{"", " (toast)", " (toast index)"}[min(at, 2)]
	if filepath.Dir(r.Path) == sharedDir {
		return name
	}
	return quote(c.database) + "." + name
}

// sharedDir holds the catalogs that belong to no one database.
const sharedDir = "global"

var (
	plainIdentifier = regexp.MustCompile(`^[a-z_][a-z0-9_$]*$`)
	// fileName has the relation's first file and the fork. A segment's number follows.
	fileName = regexp.MustCompile(`^((?:t\d+_)?\d+)(?:_(fsm|vm|init))?(?:\.\d+)?$`)
)

func quote(identifier string) string {
	if plainIdentifier.MatchString(identifier) {
		return identifier
	}
	return `"` + strings.ReplaceAll(identifier, `"`, `""`) + `"`
}

// splitName parts a name at its dots, as SQL does. With fold, what is not in
// quotes becomes lower case.
func splitName(text string, fold bool) ([]string, error) {
	parts, quoted := [][]byte{nil}, false
	text = strings.TrimSpace(text)
	for i := 0; i < len(text); i++ {
		last := &parts[len(parts)-1]
		switch b := text[i]; {
		case quoted && strings.HasPrefix(text[i:], `""`):
			*last, i = append(*last, b), i+1
		case b == '"':
			quoted = !quoted
		case !quoted && b == '.':
			parts = append(parts, nil)
		case !quoted && fold && 'A' <= b && b <= 'Z':
			*last = append(*last, b-'A'+'a')
		default:
			*last = append(*last, b)
		}
	}
	var names []string
	for _, part := range parts {
		names = append(names, string(part))
	}
	if quoted || len(names) > 3 || slices.Contains(names, "") {
		return nil, fmt.Errorf("%q is not the name of a relation; write it like orders, public.orders or shop.public.orders", text)
	}
	return names, nil
}

func (c catalog) matches(r relation, name []string) bool {
	switch qualifiers := name[:len(name)-1]; {
	case r.Name != name[len(name)-1]:
		return false
	case len(qualifiers) == 1:
		return qualifiers[0] == r.Schema || qualifiers[0] == c.database
	case len(qualifiers) == 2:
		return qualifiers[0] == c.database && qualifiers[1] == r.Schema
	}
	return true
}

// Found is a relation with all its files: segments, forks, TOAST and partitions.
type Found struct {
	Name  string
	Files []string
}

// Lookup finds the one relation that each name stands for. A name may start with
// its schema, its database, or both.
func (c Cluster) Lookup(names []string) ([]Found, error) {
	databases, err := c.databases()
	if err != nil {
		return nil, err
	}
	s := search{Cluster: c, databases: databases, catalogs: map[string]catalog{}}
	var all []Found
	for _, name := range names {
		found, err := s.find(name)
		if err != nil {
			return nil, err
		}
		all = append(all, found)
	}
	return all, nil
}

// A search reads each catalog once, when it is first needed.
type search struct {
	Cluster
	databases []database
	catalogs  map[string]catalog
	unread    error // why a database was left out
}

type match struct {
	catalog
	relation
}

// maxCandidates keeps a message to a line or two.
const maxCandidates = 5

func (s *search) find(text string) (Found, error) {
	// The shell often eats the quotes of "Orders", so the name as it stands is tried too.
	for _, fold := range []bool{true, false} {
		name, err := splitName(text, fold)
		if err != nil {
			return Found{}, err
		}
		matches := s.matching(name)
		var labels []string
		for _, m := range matches {
			labels = append(labels, m.label(m.relation))
		}
		slices.Sort(labels)
		switch labels = slices.Compact(labels); len(labels) { // every database lists the shared catalogs
		case 0:
		case 1:
			files, err := s.filesOf(matches[0])
			return Found{labels[0], files}, err
		default:
			return Found{}, fmt.Errorf("%s names %d relations; write one in full: %s",
				text, len(labels), strings.Join(labels[:min(len(labels), maxCandidates)], ", "))
		}
	}
	return Found{}, errors.Join(fmt.Errorf("the cluster in %s has no table or index named %s", s.Dir, text), s.unread)
}

func (s *search) matching(name []string) (matches []match) {
	for _, db := range s.databases {
		if len(name) == 3 && name[0] != db.Name {
			continue
		}
		c, read := s.catalogs[db.Name]
		if !read {
			var err error
			c, err = s.catalog(db.Name)
			s.catalogs[db.Name], s.unread = c, cmp.Or(s.unread, err)
		}
		for _, r := range c.relations {
			if c.matches(r, name) {
				matches = append(matches, match{c, r})
			}
		}
	}
	return matches
}

func (s *search) filesOf(m match) (files []string, err error) {
	firstFiles := map[string]map[string]bool{} // by directory
	for _, r := range m.relations {
		if r.Path != "" && slices.Contains(m.lineage(r), m.relation) {
			dir, name := filepath.Split(filepath.Join(s.Dir, r.Path))
			if firstFiles[dir] == nil {
				firstFiles[dir] = map[string]bool{}
			}
			firstFiles[dir][name] = true
		}
	}
	for dir, wanted := range firstFiles {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if parts := fileName.FindStringSubmatch(entry.Name()); parts != nil && wanted[parts[1]] && entry.Type().IsRegular() {
				files = append(files, dir+entry.Name())
			}
		}
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s has no files", m.label(m.relation))
	}
	slices.Sort(files)
	return files, nil
}
