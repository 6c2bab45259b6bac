package rig

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"
)

// Postgres is a PostgreSQL cluster that listens only on a private socket.
type Postgres struct {
	Runner          // runs the server and its tools; Env names the socket
	Data   string   // the data directory; it may change while the server is down
	Socket string   // the socket's directory
	Server *Process // nil until Start
	t      T
}

// NewPostgres describes a cluster in data, without touching it. Under root it
// belongs to the postgres account.
func NewPostgres(t T, data string) *Postgres {
	t.Helper()
	Tool(t, "postgres")
	p := &Postgres{Data: data, Socket: Dir(t), t: t}
	if os.Geteuid() == 0 {
		p.User = Account(t, "postgres")
		Check(t, os.Chown(p.Socket, int(p.User.UID), int(p.User.GID)))
	}
	p.Env = []string{"PGHOST=" + p.Socket, "PGPORT=5432", "PGUSER=postgres", "PGDATABASE=postgres", "LC_ALL=C"}
	return p
}

// Init creates the cluster, with page checksums.
func (p *Postgres) Init(initdbFlags ...string) {
	p.t.Helper()
	Check(p.t, os.MkdirAll(p.Data, 0o700))
	if p.User != nil {
		Check(p.t, os.Chown(p.Data, int(p.User.UID), int(p.User.GID)))
	}
	p.Tool("initdb", append([]string{"-k", "-A", "trust", "-U", "postgres", "-D", p.Data}, initdbFlags...)...)
}

// Start starts the server with settings of the form name=value, and waits
// until it has recovered and takes connections.
func (p *Postgres) Start(settings ...string) {
	p.t.Helper()
	args := []string{"-D", p.Data, "-k", p.Socket, "-c", "listen_addresses="}
	for _, s := range settings {
		args = append(args, "-c", s)
	}
	server := p.Runner.Start(p.t, "postgres", args...)
	p.Server = server
	p.t.Cleanup(func() { abort(server) })
	Eventually(p.t, "PostgreSQL", func() bool { return server.Exited() || p.Try(p.t, "pg_isready", "-q").Code == 0 })
	if server.Exited() {
		p.t.Fatalf("PostgreSQL did not start:\n%s", tail(server.Stderr()))
	}
}

// Stop shuts the server down cleanly.
func (p *Postgres) Stop() {
	p.t.Helper()
	p.Server.Signal(syscall.SIGINT)
	if result := p.Server.Wait(); result.Code != 0 {
		p.t.Fatalf("PostgreSQL's exit status is %d:\n%s", result.Code, tail(result.Stderr))
	}
}

// Abort stops the server without a checkpoint, so that its next start recovers.
func (p *Postgres) Abort() { abort(p.Server) }

// abort prefers SIGQUIT, on which the server also ends its backends and frees
// its shared memory.
func abort(server *Process) {
	server.Signal(syscall.SIGQUIT)
	poll(20*time.Second, server.Exited)
	server.Kill()
}

// Tool runs one of PostgreSQL's programs, which must succeed.
func (p *Postgres) Tool(name string, args ...string) string {
	p.t.Helper()
	return p.Run(p.t, name, args...)
}

// SQL runs statements, each in its own transaction, and returns the bare rows.
func (p *Postgres) SQL(statements ...string) string {
	p.t.Helper()
	args := []string{"-XqAt", "-v", "ON_ERROR_STOP=1"}
	for _, s := range statements {
		args = append(args, "-c", s)
	}
	return strings.TrimSpace(p.Tool("psql", args...))
}

// RelationPath returns the first file of a table or index, below Data.
func (p *Postgres) RelationPath(name string) string {
	p.t.Helper()
	return p.SQL(fmt.Sprintf("select pg_relation_filepath('%s')", name))
}
