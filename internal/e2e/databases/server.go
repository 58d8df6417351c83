package databases

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

// Server is a database server on a free loopback port, which ends with the test.
type Server struct {
	Addr string

	t          testing.TB
	dir        string
	credential *syscall.Credential // nil unless the test runs as root, which the servers refuse
	process    *exec.Cmd
	databases  atomic.Int32

	program    []string
	stopSignal syscall.Signal
	database   func(name string) Database // "" is the one that is always there
}

// Servers start each kind, by the name of its driver.
var Servers = map[string]func(t testing.TB, settings ...string) *Server{"pgx": StartPostgres, "mysql": StartMySQL}

func newServer(t testing.TB) *Server {
	t.Helper()
	dir, err := os.MkdirTemp("", "database") // another user could not reach t.TempDir
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	s := &Server{t: t, dir: dir, Addr: "127.0.0.1:" + testkit.FreePort(t)}
	if os.Geteuid() == 0 {
		const nobody = 65534
		s.credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		must(t, os.Chown(dir, nobody, nobody))
	}
	t.Cleanup(s.Stop)
	return s
}

func (s *Server) port() string { return strings.TrimPrefix(s.Addr, "127.0.0.1:") }

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{Credential: s.credential}
	return cmd
}

func (s *Server) run(program string, args ...string) {
	s.t.Helper()
	if out, err := s.command(program, args...).CombinedOutput(); err != nil {
		s.t.Fatalf("%s: %v\n%s", program, err, out)
	}
}

// Start starts a server that is not running.
func (s *Server) Start() {
	s.t.Helper()
	s.process = s.command(s.program[0], s.program[1:]...)
	must(s.t, s.process.Start())
	testkit.Eventually(s.t, "the database server starts", func() bool { return s.database("").exec("SELECT 1") == nil })
}

// Stop ends the server at once, with no checkpoint.
func (s *Server) Stop() { s.end(s.stopSignal) }

// Kill is kill -9 for the server and each of its processes.
func (s *Server) Kill() { s.end(syscall.SIGKILL) }

func (s *Server) end(signal syscall.Signal) {
	if s.process == nil {
		return
	}
	pids := s.signal(syscall.SIGSTOP) // so that it starts no more
	for _, pid := range pids {
		_ = syscall.Kill(pid, signal)
		_ = syscall.Kill(pid, syscall.SIGCONT)
	}
	_ = s.process.Wait()
	testkit.Eventually(s.t, "the server's processes have ended", func() bool {
		return !slices.ContainsFunc(pids, func(pid int) bool {
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
			return err == nil && !bytes.Contains(status, []byte(") Z "))
		})
	})
	s.process = nil
}

// Freeze stops every process, leaving the connections open, until thaw is called.
func (s *Server) Freeze() (thaw func()) {
	s.signal(syscall.SIGSTOP)
	return func() { s.signal(syscall.SIGCONT) }
}

// signal goes to the server and then to its children, and returns their ids.
func (s *Server) signal(signal syscall.Signal) []int {
	pids := []int{s.process.Process.Pid}
	_ = syscall.Kill(pids[0], signal)
	children, _ := exec.Command(testkit.Program(s.t, "pgrep"), "-P", strconv.Itoa(pids[0])).Output()
	for text := range strings.FieldsSeq(string(children)) {
		if pid, err := strconv.Atoi(text); err == nil && syscall.Kill(pid, signal) == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

// NewDatabase returns an empty one.
func (s *Server) NewDatabase(t testing.TB) Database {
	t.Helper()
	name := fmt.Sprint("db", s.databases.Add(1))
	must(t, s.database("").exec("CREATE DATABASE "+name))
	return s.database(name)
}

// Demote makes the server a standby that hears from no primary.
func (s *Server) Demote() {
	s.t.Helper()
	if admin := s.database(""); admin.Driver == "mysql" {
		must(s.t, admin.exec("SET GLOBAL read_only = 1"))
		return
	}
	s.end(syscall.SIGINT)
	must(s.t, os.WriteFile(s.dir+"/data/standby.signal", nil, 0o644))
	s.Start()
}
