package e2e

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
)

var installing sync.Mutex

// nodeModules returns a directory with the packages that testdata/npm pins. They are installed once,
// into the user's cache.
func nodeModules(t *testing.T) string {
	t.Helper()
	installing.Lock()
	defer installing.Unlock()

	cache, err := os.UserCacheDir()
	must(t, err)
	lock := sha256.Sum256([]byte(testkit.ReadFile(t, "internal/e2e/testdata/npm/package-lock.json")))
	dir := filepath.Join(cache, "sessiongate-tools", fmt.Sprintf("npm-%x", lock[:8]))
	modules := filepath.Join(dir, "node_modules")

	// npm writes this file last.
	if _, err := os.Stat(filepath.Join(modules, ".package-lock.json")); err == nil {
		return modules
	}

	must(t, os.RemoveAll(dir))
	must(t, os.CopyFS(dir, os.DirFS("testdata/npm")))

	install := exec.Command(testkit.Program(t, "npm"), "ci", "--ignore-scripts", "--no-audit", "--no-fund")
	install.Dir = dir
	if output, err := install.CombinedOutput(); err != nil {
		testkit.Missing(t, fmt.Sprintf("npm could not install the browser libraries: %v\n%s", err, output))
	}
	return modules
}

// serveNodeModules serves the packages at /npm/. It completes an import's path as a bundler would.
func serveNodeModules(t *testing.T, mux *http.ServeMux) {
	modules := nodeModules(t)

	mux.HandleFunc("GET /npm/{path...}", func(w http.ResponseWriter, r *http.Request) {
		file := filepath.Join(modules, r.PathValue("path"))
		info, err := os.Stat(file)

		switch {
		case err != nil:
			http.ServeFile(w, r, file+".js")
		case info.IsDir():
			http.Redirect(w, r, r.URL.Path+"/index.js", http.StatusFound)
		default:
			http.ServeFile(w, r, file)
		}
	})
}
