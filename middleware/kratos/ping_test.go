package kratos_test

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/kratos"
)

func TestPing(t *testing.T) {
	for name, c := range map[string]struct {
		whoami, ready int
		want          error
	}{
		"Kratos works":                    {whoami: 401, ready: 200},
		"a gateway hides the health":      {whoami: 401, ready: 404},
		"the database is down":            {whoami: 401, ready: 503, want: middleware.ErrStoreUnavailable},
		"whoami fails":                    {whoami: 500, ready: 200, want: middleware.ErrStoreUnavailable},
		"the URL is another server's":     {whoami: 404, ready: 404, want: middleware.ErrStoreUnavailable},
		"a server answers all with a 200": {whoami: 200, ready: 200, want: middleware.ErrStoreUnavailable},
	} {
		t.Run(name, func(t *testing.T) {
			mux := http.NewServeMux()
			mux.Handle("GET /kratos/sessions/whoami", reply(c.whoami, "{}"))
			mux.Handle("GET /kratos/health/ready", reply(c.ready, "{}"))
			server := httptest.NewServer(mux)
			defer server.Close()

			m := newManager(t, kratos.Options{URL: server.URL + "/kratos/", CacheFor: time.Hour}, middleware.Config{})
			testapp.WantError(t, m.Ping(t.Context()), c.want)

			server.Close()
			testapp.WantError(t, m.Ping(t.Context()), middleware.ErrStoreUnavailable)
		})
	}
}
