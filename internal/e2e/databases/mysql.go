package databases

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

func init() { _ = mysql.SetLogger(&mysql.NopLogger{}) } // it prints each connection that a test breaks

// StartMySQL runs MariaDB, with more settings such as "autocommit=0". It runs MySQL instead if the
// environment variable SESSIONGATE_MYSQLD is the path of its mysqld, or if only MySQL is on PATH.
func StartMySQL(t testing.TB, settings ...string) *Server {
	t.Helper()
	program, isMariaDB := findMySQL(t)

	s := newServer(t)
	s.stopSignal, s.program = syscall.SIGKILL, []string{
		program, "--no-defaults", "--datadir=" + s.dir + "/data", "--socket=" + s.dir + "/socket", "--tmpdir=" + s.dir,
		"--bind-address=127.0.0.1", "--port=" + s.port(), "--innodb-flush-log-at-trx-commit=2",
	}
	if isMariaDB { // which can do without its system tables, and then starts in a moment
		s.run("mkdir", "data")
		s.program = append(s.program, "--skip-grant-tables", "--innodb-log-file-size=16M")
	} else {
		s.run(program, append(s.program[1:], "--initialize-insecure")...)
		s.program = append(s.program, "--mysqlx=0", "--sync-binlog=0")
	}
	for _, setting := range settings {
		s.program = append(s.program, "--"+setting)
	}
	s.database = func(name string) Database { return Database{"mysql", "root@tcp(" + s.Addr + ")/" + name} }
	if s.Start(); isMariaDB { // whose new files survive a crash only after one clean stop
		s.end(syscall.SIGTERM)
		s.Start()
	}
	return s
}

func findMySQL(t testing.TB) (program string, isMariaDB bool) {
	t.Helper()

	if chosen := os.Getenv("SESSIONGATE_MYSQLD"); chosen != "" {
		return chosen, false
	}
	if mariaDB, err := exec.LookPath("mariadbd"); err == nil {
		return mariaDB, true
	}
	return testkit.Program(t, "mysqld"), false
}
