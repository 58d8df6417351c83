package e2e

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/store"
)

// pages gives the level that each needs. A page's text is "page" and its path.
var pages = map[string]store.AAL{
	"/public/a.txt": 0, "/invoice.txt": 1, "/a.txt": 1, "/billing/invoice.txt": 2, "/billing/a.txt": 2, "/public/secret.txt": 2, "/teams/red/keys/a.txt": 2, "/teams/red/a.txt": 1,
}

// A pathReader returns the page that an upstream serves for a path, or "".
type pathReader func(target string) string

// overTCP sends the path exactly as it is, which net/http's client would not.
func overTCP(t *testing.T, addr string) pathReader {
	return func(target string) string {
		conn, err := net.Dial("tcp", addr)
		must(t, err)
		defer conn.Close()
		fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n", target, addr)
		res, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		body, _ := io.ReadAll(res.Body)
		if page, ok := strings.CutPrefix(string(body), "page "); ok {
			return page
		}
		return ""
	}
}

// servletContainer drops parameters, decodes, and normalises, on a file system that ignores case.
func servletContainer(target string) string {
	decoded, _ := url.PathUnescape(regexp.MustCompile(`;[^/]*`).ReplaceAllString(target, ""))
	page := path.Clean("/" + strings.ToLower(strings.ReplaceAll(decoded, `\`, "/")))
	if _, ok := pages[page]; !ok {
		return ""
	}
	return page
}

func startReaders(t *testing.T) map[string]pathReader {
	root, mux := t.TempDir(), http.NewServeMux()
	for page := range pages {
		must(t, os.MkdirAll(filepath.Join(root, path.Dir(page)), 0o755))
		must(t, os.WriteFile(filepath.Join(root, page), []byte("page "+page), 0o644))
		mux.HandleFunc(page, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "page "+page) })
	}
	readers := map[string]pathReader{"servlet container": servletContainer}
	for name, h := range map[string]http.Handler{"Go's mux": mux, "Go's file server": http.FileServer(http.Dir(root))} {
		server := httptest.NewServer(h)
		t.Cleanup(server.Close)
		readers[name] = overTCP(t, server.Listener.Addr().String())
	}
	addr := "127.0.0.1:" + testkit.FreePort(t)
	startNginx(t, addr, fmt.Sprintf("server { listen %s; root %s; error_log stderr emerg; }", addr, root))
	readers["nginx"] = overTCP(t, addr)
	addr = "127.0.0.1:" + testkit.FreePort(t)
	startCaddy(t, addr, fmt.Sprintf("http://%s {\nbind 127.0.0.1\nroot * %s\nfile_server\n}", addr, root))
	readers["Caddy"] = overTCP(t, addr)
	return readers
}

// respell writes a page's path in a way that some reader may still take for that page.
func respell(random *rand.Rand, page string) (target string) {
	sometimes := func(usual string, others ...string) string {
		if random.IntN(4) > 0 {
			return usual
		}
		return others[random.IntN(len(others))]
	}
	separator := func() string { return sometimes("/", "//", "%2F", "%2f", `\`, "%5C", "/;a/", "/%2F", "%252F") }
	for name := range strings.SplitSeq(page[1:], "/") {
		if random.IntN(8) == 0 {
			target += separator() + sometimes("public", "billing", "") + separator() + sometimes("..", ".", "%2e%2E", ".%2e", "..;", "...", "%252e%252e")
		}
		target += separator() + sometimes(name, strings.ToUpper(name), fmt.Sprintf("%%%x%s", name[0], name[1:]), fmt.Sprintf("%%%X%s", name[0]-32, name[1:]))
		target += sometimes("", "", ";", ";a=b", "%3Ba", ";a%2Fb", `;a\b`, ".")
	}
	return "/" + strings.TrimPrefix(target, "/") + sometimes("", "/", "%2F", "//", "#a", "%00", "%20", "?a=/../b")
}

func TestNoReaderServesAPageThatRoutesDidNotPass(t *testing.T) {
	t.Parallel()
	readers, a, mux, pass := startReaders(t), testapp.New(t, middleware.Config{}), http.NewServeMux(), http.HandlerFunc(forwardauth.Pass)
	mux.Handle("/", a.RequireActive(pass))
	mux.Handle("/public/", pass)
	for _, pattern := range []string{"/billing/", "/public/secret.txt", "/teams/{team}/keys/"} {
		mux.Handle(pattern, a.RequireAAL(store.AAL2)(pass))
	}
	gate := forwardauth.Routes(a.Manager, mux, forwardauth.Options{})
	tokens := []string{"", a.TokenUser("alice").Token, a.Reauth(a.TokenUser("alice"), "totp").Token} // by level
	passes := func(target string, level store.AAL) bool {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header = http.Header{"X-Forwarded-Method": {"GET"}, "X-Forwarded-Uri": {target}, "X-Session-Token": {tokens[level]}}
		gate.ServeHTTP(w, r)
		return w.Code == http.StatusOK
	}
	random, served, names := rand.New(rand.NewPCG(1, 2)), map[string]int{}, slices.Sorted(maps.Keys(pages))
	for i := range 4000 {
		target := respell(random, names[i%len(names)])
		for name, read := range readers {
			page := read(target)
			if level := pages[page]; level > 0 && page != target {
				if served[name]++; passes(target, level-1) {
					t.Errorf("%s serves %s for %s, which passes at %s", name, page, target, level-1)
				}
			}
		}
	}
	for name := range readers {
		if served[name] < 20 {
			t.Errorf("%s took only %d other spellings for a guarded page, which proves little", name, served[name])
		}
	}
	t.Log(served)
	for _, target := range []string{"/files/a%2Fb", "/Report.PDF", "/cars;color=red"} {
		if !passes(target, store.AAL1) {
			t.Errorf("%s is refused", target)
		}
	}
}
