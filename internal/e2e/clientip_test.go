package e2e

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
)

// TestThePrintedProxiesNameTheClient runs the ClientIP of docs/deploying.md behind the recipes of
// docs/proxies.md. Each client connects from a loopback address of its own.
func TestThePrintedProxiesNameTheClient(t *testing.T) {
	t.Parallel()
	wantPrinted(t, printed(t, "docs/deploying.md", "go"), "internal/e2e/clientip_test.go")

	for _, p := range printedProxies {
		t.Run(p.name, func(t *testing.T) {
			cfg := middleware.Config{
				BaseURL:  "https://example.org",
				ClientIP: func(r *http.Request) string { return r.Header.Get("X-Real-Ip") },
			}
			a := testapp.New(t, cfg).WithLogin(new(testapp.Directory).Options())

			const guesser, owner = "127.0.0.2", "127.0.0.3"

			// Starting a proxy may send a request of its own, which does not come from the guesser.
			var isStarted atomic.Bool
			wantGuesser := func(header string, next http.Handler) *httptest.Server {
				server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if isStarted.Load() {
						wantClient(t, r, header, guesser)
					}
					next.ServeHTTP(w, r)
				}))
				t.Cleanup(server.Close)
				return server
			}

			_, gate := printedGate(a.Manager, forwardauth.Options{Nginx: p.isNginx})
			addr := "127.0.0.1:" + testkit.FreePort(t)
			gateURL := wantGuesser(cmp.Or(p.gateClientHeader, "X-Real-Ip"), gate).URL
			upstreamURL := wantGuesser("X-Real-Ip", http.HandlerFunc(upstream)).URL
			p.start(t, addr, recipeAt(t, p.name, addr, a.URL, gateURL, upstreamURL))
			isStarted.Store(true)

			guess := func(from, password string, header http.Header) int {
				body := fmt.Sprintf(`{"method":"password","identifier":"alice","password":%q}`, password)
				header.Set("Content-Type", "application/json")
				return sendFrom(t, from, "POST", "http://"+addr+testapp.LoginAPI, body, header)
			}

			for i := range 12 {
				forged := http.Header{
					"X-Real-Ip":       {fmt.Sprint("127.0.1.", i), owner},
					"X-Forwarded-For": {owner},
				}
				if i%2 == 1 {
					// This asks the proxy to drop the header that it has set.
					forged.Set("Connection", "X-Real-Ip")
				}

				if status := sendFrom(t, guesser, "GET", "http://"+addr+"/public/", "", forged); status != 200 {
					t.Errorf("a public page: status %d", status)
				}
				if status := guess(guesser, "wrong", forged); (status == 429) != (i >= 8) {
					t.Errorf("guess %d: status %d", i+1, status)
				}
			}

			if status := guess(owner, "right", http.Header{}); status != 200 {
				t.Errorf("the owner: status %d", status)
			}
		})
	}
}

// wantClient fails the test unless r names the client in the given header, and has no other
// address in X-Real-Ip.
func wantClient(t *testing.T, r *http.Request, header, client string) {
	if got := strings.Join(r.Header.Values(header), ", "); got != client {
		t.Errorf("%s was told in %s that the client is %q", r.URL, header, got)
	}
	if got := r.Header.Get("X-Real-Ip"); got != "" && got != client {
		t.Errorf("%s got the forged X-Real-Ip %q", r.URL, got)
	}
}

// sendFrom sends a request from the given local address, and returns the response's status.
func sendFrom(t *testing.T, from, method, target, body string, header http.Header) int {
	t.Helper()
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	transport := &http.Transport{DialContext: dialer.DialContext}
	defer transport.CloseIdleConnections()

	r, err := http.NewRequestWithContext(t.Context(), method, target, strings.NewReader(body))
	must(t, err)
	r.Header = header

	res, err := transport.RoundTrip(r)
	must(t, err)
	defer res.Body.Close()

	_, err = io.Copy(io.Discard, res.Body)
	must(t, err)
	return res.StatusCode
}
