// Package release1 builds the application in testdata/app from the first release's
// commit, so that tests can run it beside today's code.
package release1

import (
	"archive/zip"
	"bufio"
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

const commit = "521ce1a"

// AppDir is the application's source, from the project's top directory.
const AppDir = "internal/testkit/release1/testdata/app"

// checkout returns a directory with the release's source. It skips the test outside a
// git clone.
func checkout(t testing.TB) string {
	t.Helper()
	root := testkit.Root(t)
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		t.Skip("not a git clone, so release 1 cannot be built")
	}
	archive, err := exec.Command(testkit.Program(t, "git"), "-C", root, "archive", "--format=zip", commit).Output()
	if err != nil {
		testkit.Missing(t, "this clone lacks commit "+commit+"; try git fetch --unshallow")
	}
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	testapp.Must(t, err)
	dir := t.TempDir()
	testapp.Must(t, os.CopyFS(dir, files))
	return dir
}

// Binary is the built application.
type Binary string

// Build compiles the application against the release.
func Build(t testing.TB) Binary {
	t.Helper()
	dir := checkout(t)
	testapp.Must(t, os.CopyFS(filepath.Join(dir, "app"), os.DirFS(filepath.Join(testkit.Root(t), AppDir))))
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
