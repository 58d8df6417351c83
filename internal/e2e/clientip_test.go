package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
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

	for language, start := range map[string]func(*testing.T, string, string){"caddyfile": startCaddy, "nginx": startNginx} {
		t.Run(language, func(t *testing.T) {
			cfg := middleware.Config{
				BaseURL:  "https://example.org",
				ClientIP: func(r *http.Request) string { return r.Header.Get("X-Real-Ip") },
			}
			a := testapp.New(t, cfg).WithLogin(new(testapp.Directory).Options())

			const guesser, owner = "127.0.0.2", "127.0.0.3"
			wantGuesser := func(next http.Handler) *httptest.Server {
				server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if got := cfg.ClientIP(r); got != guesser {
						t.Errorf("%s was told that the client is %q", r.URL, got)
					}
					next.ServeHTTP(w, r)
				}))
				t.Cleanup(server.Close)
				return server
			}

			_, gate := printedGate(a.Manager, forwardauth.Options{Nginx: language == "nginx"})
			addr := "127.0.0.1:" + testkit.FreePort(t)
			addresses := strings.NewReplacer(
				"127.0.0.1:8000", addr,
				"127.0.0.1:8080", strings.TrimPrefix(a.URL, "http://"),
				"127.0.0.1:8081", wantGuesser(gate).Listener.Addr().String(),
				"127.0.0.1:9000", wantGuesser(http.HandlerFunc(upstream)).Listener.Addr().String(),
			)
			start(t, addr, addresses.Replace(printed(t, "docs/proxies.md", language)))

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
