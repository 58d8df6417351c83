package databases

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

// StartPostgres runs a new cluster, with more settings such as "fsync=on".
func StartPostgres(t testing.TB, settings ...string) *Server {
	t.Helper()
	debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin")
	if len(debian) == 0 {
		debian = []string{filepath.Dir(testkit.Program(t, "initdb"))}
	}
	s, bin := newServer(t), debian[len(debian)-1]
	s.run(filepath.Join(bin, "initdb"), "-D", "data", "-U", "app", "-A", "trust", "-E", "UTF8", "--no-sync")
	config := append([]string{"listen_addresses='127.0.0.1'", "port=" + s.port(), "unix_socket_directories=''", "fsync=off"}, settings...)
	must(t, os.WriteFile(filepath.Join(s.dir, "data", "postgresql.auto.conf"), []byte(strings.Join(config, "\n")+"\n"), 0o644))
	s.program, s.stopSignal = []string{filepath.Join(bin, "postgres"), "-D", "data"}, syscall.SIGQUIT
	s.database = func(name string) Database {
		return Database{"pgx", "postgres://app@" + s.Addr + "/" + cmp.Or(name, "postgres") + "?sslmode=disable"}
	}
	s.Start()
	return s
}

// StartPooler runs PgBouncer in transaction mode, with two connections to the server, and returns its address.
func (s *Server) StartPooler() string {
	s.t.Helper()
	port := testkit.FreePort(s.t)
	config := "[databases]\n* = host=127.0.0.1 user=app port=" + s.port() + "\n[pgbouncer]\nlisten_addr=127.0.0.1\nlisten_port=" + port +
		"\nunix_socket_dir=\nauth_type=any\npool_mode=transaction\ndefault_pool_size=2\n"
	must(s.t, os.WriteFile(filepath.Join(s.dir, "pooler.ini"), []byte(config), 0o644))
	cmd := s.command(testkit.Program(s.t, "pgbouncer"), "pooler.ini")
	must(s.t, cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	testkit.AwaitListener(s.t, "127.0.0.1:"+port)
	return "127.0.0.1:" + port
}
