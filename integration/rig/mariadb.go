package rig

import (
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// MariaDB is a MariaDB server that listens only on a private socket. It runs
// as this process's user.
type MariaDB struct {
	Runner          // runs the server and its tools
	Data   string   // the data directory; it may change while the server is down
	Socket string   // the socket's path
	Server *Process // nil until Start
	t      T
}

// NewMariaDB describes a server on data, without touching it.
func NewMariaDB(t T, data string) *MariaDB {
	t.Helper()
	Tool(t, "mariadbd")
	return &MariaDB{Data: data, Socket: filepath.Join(Dir(t), "socket"), t: t}
}

// flags gives the server its own tmpdir, as it deletes the temporary tables of
// other servers that it finds there.
func (m *MariaDB) flags(more []string) []string {
	return slices.Concat([]string{"--no-defaults", "--datadir=" + m.Data, "--tmpdir=" + filepath.Dir(m.Socket)}, more)
}

// Init creates the data directory, with an empty database named test.
func (m *MariaDB) Init(serverFlags ...string) {
	m.t.Helper()
	m.Run(m.t, "mariadb-install-db", append(m.flags(serverFlags), "--auth-root-authentication-method=normal", "--skip-name-resolve")...)
}

// Start starts the server and waits until it takes connections.
func (m *MariaDB) Start(serverFlags ...string) {
	m.t.Helper()
	m.Server = m.Runner.Start(m.t, "mariadbd", append(m.flags(serverFlags), "--user=root", "--skip-networking", "--socket="+m.Socket)...)
	Eventually(m.t, "MariaDB", func() bool { return m.Server.Exited() || m.Try(m.t, "mariadb", m.client("select 1")...).Code == 0 })
	if m.Server.Exited() {
		m.t.Fatalf("MariaDB did not start:\n%s", tail(m.Server.Stderr()))
	}
}

// Stop shuts the server down cleanly.
func (m *MariaDB) Stop() {
	m.t.Helper()
	m.Server.Signal(syscall.SIGTERM)
	if result := m.Server.Wait(); result.Code != 0 {
		m.t.Fatalf("MariaDB's exit status is %d:\n%s", result.Code, tail(result.Stderr))
	}
}

func (m *MariaDB) client(sql string) []string {
	return []string{"--no-defaults", "--socket=" + m.Socket, "--user=root", "--batch", "--skip-column-names", "--execute=" + sql, "test"}
}

// SQL runs statements in the database test and returns the bare rows.
func (m *MariaDB) SQL(sql string) string {
	m.t.Helper()
	return strings.TrimSpace(m.Run(m.t, "mariadb", m.client(sql)...))
}

// Sysbench runs sysbench against the database test.
func (m *MariaDB) Sysbench(args ...string) string {
	m.t.Helper()
	connection := []string{"--db-driver=mysql", "--mysql-socket=" + m.Socket, "--mysql-user=root", "--mysql-db=test"}
	return m.Run(m.t, "sysbench", append(connection, args...)...)
}
