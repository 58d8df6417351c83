package databases

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

// galeraLibrary comes with Debian's package galera-4, on which MariaDB's server depends.
const galeraLibrary = "/usr/lib/galera/libgalera_smm.so"

// copyNothing stands in for the script that copies a donor's files to a node that joins, which would
// open a port of its own. It only reports the position that the node's files already have.
const copyNothing = `#!/bin/sh
position=$(awk '/^uuid/ {id = $2} /^seqno/ {print id ":" $2}' "$(dirname "$0")/copied.dat")
case "$*" in
*joiner*) printf 'ready 127.0.0.1:1\n%s\n' "$position" ;;
*) echo "done $position" ;;
esac
`

// StartGalera runs a Galera cluster of two MariaDB servers.
func StartGalera(t testing.TB) (first, second *Server) {
	t.Helper()

	if _, isMariaDB := findMySQL(t); !isMariaDB {
		t.Skip("Galera needs MariaDB")
	}
	if _, err := os.Stat(galeraLibrary); err != nil {
		testkit.Missing(t, "galera-4 is not installed")
	}

	first = StartMySQL(t)
	second = StartMySQL(t)

	// Galera keeps tables of its own in this database.
	must(t, first.database("").exec("CREATE DATABASE mysql"))
	first.end(syscall.SIGTERM)
	second.Kill()

	firstAddr := first.makeGaleraNode("")
	second.makeGaleraNode(firstAddr)

	// The first node founds the cluster, and the second starts from a copy of its files.
	first.startGaleraNode()
	first.end(syscall.SIGTERM)
	second.run("rm", "-r", "data")
	second.run("cp", "-r", first.dir+"/data", "data")

	for _, node := range []*Server{first, second} {
		node.run("cp", "data/grastate.dat", "copied.dat")
		node.startGaleraNode()
	}
	return first, second
}

// makeGaleraNode sets a stopped server up to join the node that replicates at peer, or to found a
// cluster if peer is empty. It returns the address at which this node will replicate.
func (s *Server) makeGaleraNode(peer string) string {
	s.t.Helper()
	must(s.t, os.WriteFile(s.dir+"/wsrep_sst_nothing", []byte(copyNothing), 0o755))

	addr := "127.0.0.1:" + testkit.FreePort(s.t)
	options := []string{
		"gmcast.listen_addr=tcp://" + addr,
		"ist.recv_addr=127.0.0.1:" + testkit.FreePort(s.t),
		"ist.recv_bind=127.0.0.1",
		"gcache.size=16M",
	}

	s.program = append([]string{"env", "PATH=" + s.dir + ":" + os.Getenv("PATH")}, s.program...)
	s.program = append(s.program,
		"--binlog-format=ROW",
		"--innodb-autoinc-lock-mode=2",
		"--wsrep-on",
		"--wsrep-provider="+galeraLibrary,
		"--wsrep-provider-options="+strings.Join(options, ";"),
		"--wsrep-node-address="+addr,
		"--wsrep-cluster-address=gcomm://"+peer,
		"--wsrep-sst-method=nothing",
	)
	return addr
}

func (s *Server) startGaleraNode() {
	s.t.Helper()
	s.Start()

	testkit.Eventually(s.t, "the node takes writes", func() bool {
		return s.database("").exec("CREATE DATABASE IF NOT EXISTS ready") == nil
	})
}
