// Package releases builds a small application from each released commit, so that tests can
// run it beside today's code.
package releases

import (
	"archive/zip"
	"bufio"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

// Release is a released commit.
type Release struct {
	Name, Commit string
	module       string   // in which the application is built
	sources      []string // the application's directories in testdata
}

// The releases.
var (
	First  = Release{"release 1", "521ce1a", ".", []string{"app"}}
	Second = Release{"release 2", "98e4205", "internal/e2e", []string{"app", "release2"}}
	Third  = Release{"release 3", "c9932cf", "internal/e2e", []string{"app", "release2", "release3"}}
	All    = []Release{First, Second, Third}
)

// Testdata has the application's source. It is a path from the project's top directory.
const Testdata = "internal/testkit/releases/testdata"

// Source returns the release's files. It skips the test outside a git clone.
func (r Release) Source(t testing.TB) fs.FS {
	t.Helper()
	root := testkit.Root(t)
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		t.Skip("not a git clone, so " + r.Name + " cannot be had")
	}
	archive, err := exec.Command(testkit.Program(t, "git"), "-C", root, "archive", "--format=zip", r.Commit).Output()
	if err != nil {
		testkit.Missing(t, "this clone lacks commit "+r.Commit+"; try git fetch --unshallow")
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	testapp.Must(t, err)
	return files
}

// Binary is the built application.
type Binary string

// Build compiles the application against the release.
func (r Release) Build(t testing.TB) Binary {
	t.Helper()
	dir := t.TempDir()
	testapp.Must(t, os.CopyFS(dir, r.Source(t)))
	dir = filepath.Join(dir, r.module)
	for _, source := range r.sources {
		testapp.Must(t, os.CopyFS(filepath.Join(dir, "app"), os.DirFS(filepath.Join(testkit.Root(t), Testdata, source))))
	}
	binary := filepath.Join(dir, "app.exe")
	build := exec.Command("go", "build", "-buildvcs=false", "-o", binary, "./app")
	build.Dir, build.Stderr = dir, t.Output()
	testapp.Must(t, build.Run())
	return Binary(binary)
}

// Start runs an instance on a Redis server, with testapp's secret, until the test ends.
func (b Binary) Start(t testing.TB, redisAddr string, flags ...string) *testapp.App {
	t.Helper()
	cmd := exec.Command(string(b), append([]string{"-redis", redisAddr, "-secret", testapp.Secret}, flags...)...)
	cmd.Stderr = t.Output()
	in, err := cmd.StdinPipe()
	testapp.Must(t, err)
	out, err := cmd.StdoutPipe()
	testapp.Must(t, err)
	testapp.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = in.Close()
		testapp.Must(t, cmd.Wait())
	})
	url, err := bufio.NewReader(out).ReadString('\n')
	testapp.Must(t, err)
	return testapp.Remote(t, strings.TrimSpace(url))
}
