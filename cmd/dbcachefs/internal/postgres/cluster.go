// Package postgres tells which files of a running PostgreSQL cluster hold which
// tables and indexes. It asks the server through psql, which knows every way to log in.
package postgres

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	pidFile     = "postmaster.pid"
	controlFile = "global/pg_control"
	// searchDepth reaches from /var/lib/postgresql to 17/main.
	searchDepth = 2
	// queryTime is ample for a catalog of a million relations.
	queryTime = 20 * time.Second
	// exitNoConnection is psql's status when it cannot connect.
	exitNoConnection = 2
)

// A Cluster is a data directory, and the way to its server.
type Cluster struct {
	Dir string
	// Psql is a shell command that stands for psql with its connection options. If
	// it is empty, psql goes to the address in postmaster.pid, as the directory's owner.
	Psql string
}

func isDataDirectory(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, controlFile))
	return err == nil
}

func (c Cluster) running() bool {
	_, err := os.Stat(filepath.Join(c.Dir, pidFile))
	return err == nil
}

// Find returns the data directory that holds the absolute path, or else the only
// one just below it.
func Find(path string) (string, error) {
	for dir := path; ; dir = filepath.Dir(dir) {
		if isDataDirectory(dir) {
			return dir, nil
		}
		if dir == filepath.Dir(dir) {
			break
		}
	}
	for depth := 1; depth <= searchDepth; depth++ {
		switch found, _ := fs.Glob(os.DirFS(path), strings.Repeat("*/", depth)+controlFile); len(found) {
		case 0:
		case 1:
			return filepath.Join(path, strings.TrimSuffix(found[0], controlFile)), nil
		default:
			return "", fmt.Errorf("%s holds %d PostgreSQL data directories; name one of them", path, len(found))
		}
	}
	return "", fmt.Errorf("%s is not a PostgreSQL data directory that you may read", path)
}

type database struct {
	OID  uint32
	Name string
}

// Templates are left out: CREATE DATABASE fails while anyone is connected to its template.
const databasesQuery = `select json_build_object(
	'id', (select system_identifier from pg_control_system()),
	'databases', json_agg(json_build_object('oid', oid::int8, 'name', datname) order by datname))
	from pg_database where datallowconn and not datistemplate`

// databases also makes sure that the server is the one that runs on c.Dir.
func (c Cluster) databases() ([]database, error) {
	if !c.running() {
		return nil, fmt.Errorf("no server is running on %s, and only the server knows the names", c.Dir)
	}
	var answer struct {
		ID        int64
		Databases []database
	}
	err := c.query("postgres", databasesQuery, &answer)
	if err != nil && !errors.Is(err, context.DeadlineExceeded) && c.query("template1", databasesQuery, &answer) == nil {
		err = nil
	}
	if err != nil {
		return nil, err
	}
	control, err := c.readHead(controlFile)
	if err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(control, binary.NativeEndian.AppendUint64(nil, uint64(answer.ID))) {
		return nil, fmt.Errorf("psql reached a server other than that of %s; say with --psql how to reach it", c.Dir)
	}
	return answer.Databases, nil
}

// readHead returns the first page of one of the cluster's own small files.
func (c Cluster) readHead(name string) ([]byte, error) {
	file, err := os.OpenFile(filepath.Join(c.Dir, name), os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, 4096))
}

// query runs a statement that yields one JSON value, and decodes that.
func (c Cluster) query(database, statement string, into any) error {
	ctx, cancel := context.WithTimeout(context.Background(), queryTime)
	defer cancel()
	connection := parameter("dbname", database) + " client_encoding=UTF8 connect_timeout=3 application_name=dbcachefs"
	commands, err := c.commands(ctx, connection)
	if err != nil {
		return err
	}
	var out []byte
	var complaint strings.Builder
	for _, cmd := range commands {
		// Nothing that a database's users have defined may run with our rights.
		cmd.Args = append(cmd.Args, "-XqAtw", "-v", "ON_ERROR_STOP=1", "-c", "set search_path = pg_catalog, pg_temp", "-c", statement)
		complaint.Reset()
		cmd.Stderr, cmd.WaitDelay = &complaint, time.Second
		if out, err = cmd.Output(); cmd.ProcessState.ExitCode() != exitNoConnection {
			break
		}
	}
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("PostgreSQL gave no names within %v: %w", queryTime, ctx.Err())
	case err != nil:
		reason := cmp.Or(strings.Join(strings.Fields(complaint.String()), " "), err.Error())
		return fmt.Errorf("cannot ask PostgreSQL for names: %s; say with --psql how to reach it", reason)
	}
	if err := json.Unmarshal(out, into); err != nil {
		return fmt.Errorf("psql's answer cannot be read: %w", err)
	}
	return nil
}

var parameterEscaper = strings.NewReplacer(`\`, `\\`, `'`, `\'`)

// parameter writes one setting of a connection string.
func parameter(name, value string) string { return name + "='" + parameterEscaper.Replace(value) + "'" }

// commands returns the ways to make a connection, to be tried in order.
func (c Cluster) commands(ctx context.Context, connection string) ([]*exec.Cmd, error) {
	if c.Psql == "" {
		cmd, err := c.ownersCommand(ctx, connection)
		return []*exec.Cmd{cmd}, err
	}
	with := func(args ...string) *exec.Cmd {
		if url := strings.TrimSpace(c.Psql); strings.HasPrefix(url, "postgresql://") || strings.HasPrefix(url, "postgres://") {
			return exec.CommandContext(ctx, "psql", append([]string{"-d", url}, args...)...)
		}
		return exec.CommandContext(ctx, "/bin/sh", append([]string{"-c", c.Psql + ` "$@"`, "sh"}, args...)...)
	}
	// A -d of ours would replace the user's URL or connection string. So psql connects
	// as it is told, and then changes the database. In octal, no name can end the quotes.
	var quoted strings.Builder
	for _, b := range []byte(connection) {
		fmt.Fprintf(&quoted, `\%03o`, b)
	}
	asTold := with("-c", `\connect -reuse-previous=on '`+quoted.String()+`'`)
	asTold.Env = append([]string{"PGDATABASE=postgres", "PGCONNECT_TIMEOUT=3"}, os.Environ()...)
	if strings.Contains(c.Psql, "://") {
		return []*exec.Cmd{asTold}, nil
	}
	// Behind sudo or docker, psql may look for a database with the user's name.
	return []*exec.Cmd{asTold, with("-d", connection)}, nil
}

// ownersCommand reaches the server at its own address, as the directory's owner.
func (c Cluster) ownersCommand(ctx context.Context, connection string) (*exec.Cmd, error) {
	address, err := c.address()
	if err != nil {
		return nil, err
	}
	var dir syscall.Stat_t
	if err := syscall.Stat(c.Dir, &dir); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: c.Dir, Err: err}
	}
	cmd := exec.CommandContext(ctx, "psql", "-d", connection+" "+address)
	cmd.Dir = "/"
	// The directory's owner chooses the address, so nobody else's password may go there.
	switch os.Geteuid() {
	case int(dir.Uid):
		cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
			return strings.HasPrefix(v, "PGHOSTADDR=") || strings.HasPrefix(v, "PGSERVICE=") // they would lead elsewhere
		})
	case 0:
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Credential: &syscall.Credential{Uid: dir.Uid, Gid: dir.Gid}}
		cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
			return !strings.HasPrefix(v, "PATH=") && !strings.HasPrefix(v, "PGUSER=")
		})
		if owner, err := user.LookupId(strconv.Itoa(int(dir.Uid))); err == nil {
			cmd.Env = append(cmd.Env, "HOME="+owner.HomeDir)
		}
	default:
		return nil, fmt.Errorf("%s belongs to another user; say with --psql how to reach its server", c.Dir)
	}
	return cmd, nil
}

// address returns the server's first socket, or else its first network address.
func (c Cluster) address() (string, error) {
	const portLine, socketLine, listenLine = 3, 4, 5
	text, err := c.readHead(pidFile)
	if err != nil {
		return "", err
	}
	lines := strings.Split(string(text), "\n")
	if len(lines) <= listenLine || lines[socketLine]+lines[listenLine] == "" {
		return "", fmt.Errorf("the server of %s takes no connections yet", c.Dir)
	}
	host := lines[socketLine]
	switch {
	case host == "":
		host = strings.Replace(lines[listenLine], "*", "localhost", 1)
	case host[0] != '/' && host[0] != '@':
		host = filepath.Join(c.Dir, host)
	}
	return parameter("host", host) + " " + parameter("port", lines[portLine]), nil
}
