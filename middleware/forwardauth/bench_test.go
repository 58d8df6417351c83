package forwardauth_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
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
	const hostile = `//A;b%2Fc;d%5Ce;f\g%3Bh;i/`
	for _, c := range []struct{ name, path string }{
		{"plain", "/billing/invoices/42"}, {"slash", "/docs/guide/"}, {"directory", "/billing/"}, {"capitals", "/Report.PDF"},
		{"hostile-1KiB", strings.Repeat(hostile, 1<<10/len(hostile))}, {"hostile-16KiB", strings.Repeat(hostile, 16<<10/len(hostile))},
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
