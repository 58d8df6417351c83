package forwardauth_test

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/store"
)

// BenchmarkRoutes takes turns with New on each request, and reports the ratio of their times.
func BenchmarkRoutes(b *testing.B) {
	a, mux := testapp.New(b, middleware.Config{}), http.NewServeMux()
	mux.Handle("/", a.RequireActive(pass))
	mux.Handle("/billing/", a.RequireAAL(store.AAL2)(pass))
	handlers := []http.Handler{forwardauth.New(a.Manager, middleware.Policy{}, forwardauth.Options{}), forwardauth.Routes(a.Manager, mux, forwardauth.Options{})}
	auth := a.Reauth(a.CookieUser("alice"), "totp").Auth
	for _, c := range []struct{ name, path string }{
		{"plain", "/billing/invoices/42"}, {"slash", "/docs/guide/"}, {"directory", "/billing/"}, {"capitals", "/Report.PDF"},
		{"gitlab", "/api/v4/projects/Group%2FProject/repository/files/src%2FMain%2Ejava/raw"},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := question("GET "+c.path, auth, "Accept: text/html", "Accept-Encoding: gzip", "User-Agent: Mozilla/5.0", testapp.Navigation)
			var spent [2]time.Duration
			for b.Loop() {
				for i, h := range handlers {
					w, start := httptest.NewRecorder(), time.Now()
					h.ServeHTTP(w, r)
					if spent[i] += time.Since(start); w.Code != http.StatusOK {
						b.Fatalf("status %d", w.Code)
					}
				}
			}
			b.ReportMetric(float64(spent[1])/float64(b.N), "ns/op")
			b.ReportMetric(float64(spent[1])/float64(spent[0]), "×New")
		})
	}
}

// BenchmarkCraftedPaths measures paths that are just inside the limits, and some that are refused.
func BenchmarkCraftedPaths(b *testing.B) {
	m := newMeter(b)
	const sixAmbiguities = `/A%2Fb%5Cc\d//e/`

	for _, c := range []struct {
		name, path string
		status     int
	}{
		{"64-variants", padded("/x/y/", "a", sixAmbiguities, 4000), 200},
		{"64-variants-not-ASCII", padded("/x/y/", "É", sixAmbiguities, 1300), 200},
		{"slashes", padded("/x/y/A%2Fb%5Cc", "/", "d/", 4000), 200},
		{"redirects", padded("/x/", "É", `%2Fb%5Cc\d`, 4800), 200},
		{"refused-1KiB", padded("", everyAmbiguity, "", 1<<10), 400},
		{"refused-16KiB", padded("", everyAmbiguity, "", 16<<10), 414},
		{"refused-1MiB", padded("", everyAmbiguity, "", 1<<20), 414},
	} {
		b.Run(c.name, func(b *testing.B) {
			r := question("GET " + c.path)
			b.ReportAllocs()

			for b.Loop() {
				w := httptest.NewRecorder()
				m.handler.ServeHTTP(w, r)
				if w.Code != c.status {
					b.Fatalf("status %d", w.Code)
				}
			}
		})
	}
}
