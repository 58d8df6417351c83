package e2e

import (
	"errors"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func withChi(sessions *middleware.Manager, billing http.HandlerFunc) http.Handler {
	r := chi.NewRouter()
	r.Use(sessions.Load)
	r.With(sessions.RequireAAL(store.AAL2)).Get("/billing", billing)
	return r
}

func withEcho(sessions *middleware.Manager, billing echo.HandlerFunc) *echo.Echo {
	e := echo.New()
	e.Use(echo.WrapMiddleware(sessions.Load))
	e.GET("/billing", billing, echoGate(sessions, middleware.Policy{AAL: store.AAL2}))
	return e
}

func echoGate(sessions *middleware.Manager, p middleware.Policy) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			c.Response().Header().Set("Cache-Control", "no-store")
			err := sessions.Check(c.Request(), p)
			refusal, refused := errors.AsType[*middleware.Refusal](err)
			switch {
			case err == nil:
				return next(c)
			case !refused:
				return err
			case refusal.RedirectURL != "" && (refusal.Browser || c.Request().Header.Get("HX-Request") == "true"):
				return echo.WrapHandler(refusal)(c)
			}
			return echo.NewHTTPError(refusal.Status, refusal.ID).SetInternal(refusal)
		}
	}
}

func withGin(sessions *middleware.Manager, billing gin.HandlerFunc) http.Handler {
	r := gin.New()
	r.GET("/billing", ginGate(sessions.RequireAAL(store.AAL2)), billing)
	return sessions.Load(r)
}

func ginGate(gate func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		gate(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			c.Request = r
			c.Next()
		})).ServeHTTP(c.Writer, c.Request)
		c.Abort() // or gin would run the rest of the chain after a refusal
	}
}

func TestRouters(t *testing.T) {
	gin.SetMode(gin.TestMode)
	var reached atomic.Int32
	billing := func(w http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		testapp.Who(w, r)
	}
	for name, route := range map[string]func(*middleware.Manager) http.Handler{
		"chi": func(m *middleware.Manager) http.Handler { return withChi(m, billing) },
		"echo": func(m *middleware.Manager) http.Handler {
			return withEcho(m, echo.WrapHandler(http.HandlerFunc(billing)))
		},
		"gin": func(m *middleware.Manager) http.Handler { return withGin(m, gin.WrapF(billing)) },
	} {
		a := testapp.New(t, middleware.Config{})
		a.Mux.Handle("/billing", route(a.Manager))
		u := a.CookieUser("alice")
		reached.Store(0)
		a.Do("GET /billing").Want(401, "session_inactive")
		a.Do("GET /billing", u.Auth).Want(403, "session_aal2_required")
		a.Do("GET /billing", u.Auth, testapp.Navigation).Want(303)
		a.Do("GET /billing", a.Reauth(u, "totp").Auth).Want(200, "alice")
		if n := reached.Load(); n != 1 {
			t.Errorf("%s: the handler ran %d times", name, n)
		}
	}
}

func TestEchosErrorHandlerGetsRefusals(t *testing.T) {
	st := &testapp.Spy{Store: memstore.New()}
	a := testapp.New(t, middleware.Config{Store: st})
	e := withEcho(a.Manager, echo.WrapHandler(testapp.Who))
	e.HTTPErrorHandler = func(err error, c echo.Context) {
		failure, _ := errors.AsType[*echo.HTTPError](err)
		refusal, _ := errors.AsType[*middleware.Refusal](err)
		_ = c.String(failure.Code, "our page for "+refusal.ID)
	}
	e.POST("/billing", echo.WrapHandler(testapp.Who), echoGate(a.Manager, middleware.Policy{}))
	site, u := serve(t, e), a.CookieUser("alice")
	const stepUp = testapp.LoginPath + "?aal=aal2&return_to=%2Fbilling"

	site.Do("GET /billing").Want(401, "our page for session_inactive")
	site.Do("POST /billing", u.Auth, testapp.Navigation, testapp.CrossSite).Want(403, "our page for security_csrf_violation")
	site.Do("GET /billing", u.Auth, testapp.Navigation).Want(303).WantHeader("Location", stepUp)
	site.Do("GET /billing", u.Auth, "HX-Request: true", "HX-Boosted: true").WantHeader("HX-Redirect", stepUp)
	site.Do("GET /billing", u.Auth, "X-Inertia: true").Want(409).WantHeader("X-Inertia-Location", stepUp)
	site.Do("POST /billing", u.Auth).Want(200, "alice").WantHeader("Cache-Control", "no-store")
	st.Down.Store(true)
	site.Do("GET /billing", u.Auth, testapp.Navigation).Want(503, "our page for")
}

func TestTheGuideShowsTheseSnippets(t *testing.T) {
	source, err := os.ReadFile("routers_test.go")
	must(t, err)
	guide, err := os.ReadFile("../../docs/routers-testing.md")
	must(t, err)
	snippets := regexp.MustCompile(`(?ms)^func (withEcho|withGin|gin|echo).*?^}`).FindAllString(string(source), -1)
	for _, snippet := range snippets {
		if !strings.Contains(string(guide), snippet) || len(snippets) != 4 {
			t.Errorf("the guide lacks:\n%s", snippet)
		}
	}
}
