package forwardauth_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

var pass = http.HandlerFunc(forwardauth.Pass)

func setting(name, value string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Add(name, value)
		next.ServeHTTP(w, r)
	})
}

// routed is Routes with no Load around it, as a proxy would call it.
type routed struct {
	*testapp.App
	mux     *http.ServeMux
	handler http.Handler
}

func newRouted(a *testapp.App, opts forwardauth.Options) routed {
	mux, api, aal2 := http.NewServeMux(), http.NewServeMux(), a.RequireAAL(store.AAL2)(pass)
	mux.Handle("/", a.RequireActive(setting("X-Role", "staff", pass)))
	mux.Handle("GET /public/", pass)
	mux.Handle("/api/", api)
	api.Handle("/api/", a.RequireActive(pass))
	for _, pattern := range []string{"/billing/", "/secret.txt", "/teams/{team}/keys/", "/ärger/", "admin.example/"} {
		mux.Handle(pattern, aal2)
	}
	api.Handle("/api/admin/", aal2)
	return routed{a, mux, forwardauth.Routes(a.Manager, mux, opts)}
}

func question(original string, headers ...string) *http.Request {
	method, uri, _ := strings.Cut(original, " ")
	r := httptest.NewRequest(http.MethodGet, "/public/ignored", nil)
	r.Header = http.Header{"X-Forwarded-Method": {method}, "X-Forwarded-Uri": {uri}, "X-Forwarded-Host": {"app.example"}}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Set(name, value)
	}
	return r
}

func (g routed) want(t *testing.T, status int, original string, headers ...string) http.Header {
	t.Helper()
	w := httptest.NewRecorder()
	if g.handler.ServeHTTP(w, question(original, headers...)); w.Code != status {
		t.Errorf("%.100q: status %d, want %d; %.200s", original, w.Code, status, w.Body)
	}
	return w.Header()
}

func TestEveryReadingMustPass(t *testing.T) {
	g := newRouted(testapp.New(t, middleware.Config{}), forwardauth.Options{})
	low, high := g.TokenUser("alice").Auth, g.Reauth(g.TokenUser("alice"), "totp").Auth
	for _, path := range []string{
		"/billing", "/billing/", "/billing/a?b=/../", "/%62illing/a", "/billing%2Fa", "/billing%2fa", `/billing\a`, "/billing%5Ca", "/billing;x/a", "/billing%3Bx/a",
		"/;x/billing/a", "//billing/a", "/%2Fbilling/a", `/\billing/a`, "/BILLING/a", "/%42illing/a", "/bıllİng/a", "/ÄRGER/", "/%C3%84rger", "//host/billing/a",
		"/secret.txt/", "/secret.txt//", "/secret.txt%2F", "/Secret.TXT;a/", "/secret.txt;a/b", "/ſecret.txt", "/;a%2F;b/Billing%5Ca",
		"/teams/a%2Fb/keys/", "/teams/a%5Cb%2Fkeys/", `/teams/a\b%2Fkeys/`, `/teams/a%2Fb\keys/`, "/teams//keys/", "/teams/a;b%2Fc/keys", "/api/ADMIN/a", "/api/admin", "/api/admin/",
	} {
		g.want(t, 403, "GET "+path, low)
		if h := g.want(t, 200, "GET "+path, high); h.Get(identity) != "alice" || h.Get("Location") != "" {
			t.Errorf("%s: %v", path, h)
		}
	}
	for _, path := range []string{"/", "/files/a%2Fb", "/Report.PDF", "/cars;color=red", "/a//b/", "/.well-known/x", "/a..b/...", "/100%25", "/%252F", "/billings", "/a%20b?%zz#"} {
		if h := g.want(t, 200, "GET "+path, low); !slices.Equal(h["X-Role"], []string{"staff"}) {
			t.Errorf("%s: %v", path, h)
		}
	}
	for _, host := range []string{"admin.example", "ADMIN.example:8443", "admin.example.", "Admin.Example.:1", "admin.example:"} {
		g.want(t, 403, "GET /a", low, "X-Forwarded-Host: "+host)
	}
	g.want(t, 400, "GET /a", low, "X-Forwarded-Host: admin.example:1:2")
	g.want(t, 200, "GET /a", low, "X-Forwarded-Host: [::1]:80")
	if h := g.want(t, 403, "GET /Billing/a", low); h.Get("X-Role") != "" {
		t.Error("the client is shown a header that was meant for the upstream")
	}
	const page = "/Billing//a%2fb;c?d"
	g.want(t, 200, "GET "+page, high)
	if h := g.want(t, 303, "GET "+page, g.CookieUser("alice").Auth, testapp.Navigation); !strings.HasSuffix(h.Get("Location"), url.QueryEscape("http://app.example"+page)) {
		t.Errorf("Location %q", h.Get("Location"))
	}
}

func TestPublicRoutes(t *testing.T) {
	g := newRouted(testapp.New(t, middleware.Config{}), forwardauth.Options{})
	for _, path := range []string{"/public", "/public/", "/public/A%2Fb;c//d/"} {
		if h := g.want(t, 200, "GET "+path, identity+": mallory"); !slices.Equal(h[identity], []string{""}) || !slices.Equal(h["X-Session-Jwt"], []string{""}) {
			t.Errorf("a guest's headers: %v", h)
		}
	}
	if h := g.want(t, 200, "HEAD /public/a", g.CookieUser("alice").Auth); h.Get(identity) != "alice" {
		t.Errorf("a user's headers: %v", h)
	}
	for _, original := range []string{"POST /public/a", "GET /PUBLIC/a", "GET /public%2Fa", "GET //public/a", "GET /public;x/a"} {
		g.want(t, 401, original)
	}
}

// A lax decoder of UTF-8 would find a dot segment in each of these, whether or not it is escaped.
func TestAnOverlongDotSegmentIsRefused(t *testing.T) {
	routes := newRouted(testapp.New(t, middleware.Config{}), forwardauth.Options{})

	for _, path := range []string{
		"/public/\xc0\xae\xc0\xae/billing/a",
		"/public/..\xc0\xafbilling/a",
		"/public/..\xc1\x9cbilling/a",
		"/public/\xe0\x80\xae\xe0\x80\xae/billing/a",
		"/public/%e0%80%ae%e0%80%ae/billing/a",
		"/public/..\xf0\x80\x80\xafbilling/a",
		"/public/..\xc0\xbb/billing/a",
		"/public/..%25u002fbilling/a",
		"/public/\xfc\x80\x80\x80\x80\xae./billing/a",
	} {
		routes.want(t, 400, "GET "+path)
	}

	// Other bytes that are not UTF-8, such as those of Latin-1, are for the upstream to judge.
	routes.want(t, 200, "GET /public/caf\xe9")
	routes.want(t, 200, "GET /public/\xc0-propos/\xe0\xa4\x85/\xf0\x9f\x94\x91/%c0%b4")
}

func TestWhatNoPolicyMakesSafe(t *testing.T) {
	a := testapp.New(t, middleware.Config{})
	u, routes := a.Reauth(a.TokenUser("alice"), "totp").Auth, newRouted(a, forwardauth.Options{AllowPreflight: true})
	single := routed{App: a, handler: forwardauth.New(a.Manager, middleware.Policy{}, forwardauth.Options{AllowPreflight: true})}
	for _, g := range []routed{routes, single} {
		for _, dots := range []string{".", "..", "%2e", "%2E%2e", ".%2e", "%252e%252E", "%25%32%65", "..;a", "..%3B", ".;", "..%20", "%09..", ".\t.", "..%00", "..%3F", "..#", "%c0%ae%c0%ae", "%u002e"} {
			for _, form := range []string{"/%s", "/a/%s/b", "/a%%2F%s%%2fb", `/a\%s\b`, "/a%%5c%s", "/a;b/%s?c", "/%%zz/%s", "/a%%252F%s"} {
				g.want(t, 400, "GET "+fmt.Sprintf(form, dots), u)
			}
		}
		g.want(t, 400, "OPTIONS /a/../b", "Origin: https://a.example", "Access-Control-Request-Method: GET")
		g.want(t, 200, "OPTIONS /a", "Origin: https://a.example", "Access-Control-Request-Method: GET")
		for _, name := range []string{"X_Kratos_Authenticated_Identity_Id", "x-kratos.authenticated-identity_id", "X-Session_Jwt", "X.SESSION.JWT"} {
			g.want(t, 400, "GET /public/", u, name+": mallory")
		}
		g.want(t, 200, "GET /a", u, "X_Other: fine")
	}
	if h := routes.want(t, 400, "GET /a", u, "X_role: admin", "Cookie: a=1"); h.Get("X-Role")+h.Get("Cookie") != "" {
		t.Errorf("the client is shown %v", h)
	}
	for _, original := range []string{"GET /secret.txt#a", "GET /a%00", "GET /a b", "GET /secret\t.txt", "GET /%", "GET /%2", "GET /%zz", "post /a", "CONNECT /a"} {
		routes.want(t, 400, original, u)
	}
	single.want(t, 200, "GET /%zz", u)
	routes.want(t, 200, "GET /"+strings.Repeat("a", 16<<10-1)+"?b", u)
	routes.want(t, 414, "GET /"+strings.Repeat("a", 16<<10), u)
}

func TestOnlyPassLetsARequestIn(t *testing.T) {
	a, mux := testapp.New(t, middleware.Config{}), http.NewServeMux()
	g := routed{a, mux, forwardauth.Routes(a.Manager, mux, forwardauth.Options{})}
	mux.Handle("GET /open/", http.TimeoutHandler(pass, time.Minute, ""))
	mux.HandleFunc("/silent", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("/page", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") })
	mux.HandleFunc("/early", func(w http.ResponseWriter, r *http.Request) { w.WriteHeader(204); pass(w, r) })
	mux.HandleFunc("/late", func(w http.ResponseWriter, r *http.Request) { pass(w, r); w.WriteHeader(403) })
	mux.Handle("/hidden", http.NotFoundHandler())
	mux.Handle("/moved", http.RedirectHandler("/", http.StatusTemporaryRedirect))
	for original, status := range map[string]int{
		"GET /open/a": 200, "GET /open": 200, "POST /open/a": 403, "GET /OPEN/a": 403, "GET /none": 403,
		"GET /silent": 403, "GET /page": 403, "GET /early": 403, "GET /late": 403, "GET /hidden": 404, "GET /moved": 307,
	} {
		g.want(t, status, original)
	}
	a.Mux.Handle("/pass", pass)
	a.Do("GET /pass").Want(500, "only behind")
}

func TestTheUpstreamIsNotGivenTheSession(t *testing.T) {
	g := newRouted(testapp.New(t, middleware.Config{CookieName: "sid"}), forwardauth.Options{})
	u, tok := g.CookieUser("alice"), g.TokenUser("alice").Token
	pair := strings.TrimPrefix(u.Auth, "Cookie: ")
	if h := g.want(t, 200, "GET /a", "Cookie: "+pair+"; a=1;sid =x; sidecar=2;; "+pair); h.Get("Cookie") != "a=1; sidecar=2" {
		t.Errorf("Cookie %q", h.Get("Cookie"))
	}

	ours := "sg-form-1a=x; __Host-sg-known-1a=x; __Host-sg-proof-2=x; sg-draft-3-1a =x"
	if h := g.want(t, 200, "GET /a", "Cookie: "+ours+"; msg-id=1; "+pair); h.Get("Cookie") != "msg-id=1" {
		t.Errorf("Cookie %q", h.Get("Cookie"))
	}

	const imported = "anOlderKratosTokenOf32Characters"
	session := g.TokenUser("bob").Session
	session.ID[0]++
	testapp.Must(t, g.Import(t.Context(), imported, session))
	for value, kept := range map[string]bool{
		"Basic YTpi": true, "Bearer a.b.c": true, "Bearer anApiKeyOfTheUpstreamsOwn": true,
		"Bearer " + tok: false, "bearer  " + tok: false, "Token " + tok: false, tok: false, "BEARER " + imported: false,
	} {
		if got := g.want(t, 200, "GET /a", u.Auth, "Authorization: "+value)["Authorization"]; len(got) != 1 || (got[0] == value) != kept || (got[0] == "") == kept {
			t.Errorf("%q became %q", value, got)
		}
	}
}

func TestARequestIsLookedUpAndCountedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		st := &testapp.Spy{Store: memstore.New()}
		g := newRouted(testapp.NewInBubble(t, middleware.Config{Store: st, IdleTimeout: time.Hour}), forwardauth.Options{})
		g.mux.Handle("/poll/", g.Passive(g.RequireActive(pass)))
		u := g.TokenUser("alice")
		for path, writes := range map[string]int32{"/a": 1, "/A%2Fb;c//d/": 1, "/poll/A%2Fb": 0} {
			time.Sleep(20 * time.Minute)
			st.Writes.Store(0)
			// A write of activity reads the session once more.
			if st.WantFinds(t, 1+writes, func() { g.want(t, 200, "GET "+path, u.Auth) }); st.Writes.Load() != writes {
				t.Errorf("%s: %d writes", path, st.Writes.Load())
			}
		}
	})
}

func TestTLSEndsAtABalancer(t *testing.T) {
	a := testapp.New(t, middleware.Config{BaseURL: "https://app.example", AllowedReturnURLs: []string{"https://*.tools.example", "http://old.example"}})
	g := newRouted(a, forwardauth.Options{})
	for host, want := range map[string]string{
		"app.example": "https://app.example/a?b", "app.example:80": "https://app.example/a?b",
		"wiki.tools.example": "https://wiki.tools.example/a?b", "old.example": "http://old.example/a?b",
	} {
		_, query, _ := strings.Cut(g.want(t, 303, "GET /a?b", testapp.Navigation, "X-Forwarded-Proto: http", "X-Forwarded-Host: "+host).Get("Location"), "?")
		if got := testapp.Decode[middleware.Intent](a.Do("GET /intent?" + query)).ReturnTo; got != want {
			t.Errorf("%s returns to %s", host, got)
		}
	}
}

func FuzzRoutes(f *testing.F) {
	a := testapp.New(f, middleware.Config{})
	g, low, high := newRouted(a, forwardauth.Options{}), a.TokenUser("alice").Auth, a.Reauth(a.TokenUser("alice"), "totp").Auth
	for _, seed := range []string{"billing/..%2Fa", `;a/Billing\b`, "/a%2F%5c;%3B//", "teams/%2F/keys", "billing%2F", "%25%32%46\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		status := func(auth string) int {
			w := httptest.NewRecorder()
			g.handler.ServeHTTP(w, question("GET /"+rest, auth))
			return w.Code
		}
		if got := status(high); got != 200 && got != 400 && got != 414 {
			t.Errorf("a session that meets every policy gets %d", got)
		}
		sent, _, _ := strings.Cut(rest, "?")
		decoded, _ := url.PathUnescape(sent)
		loosest := path.Clean("/" + strings.ToLower(strings.ReplaceAll(decoded, `\`, "/")))
		if (strings.HasPrefix(loosest+"/", "/billing/") || loosest == "/secret.txt") && status(low) == 200 {
			t.Errorf("%s is let in at aal1", loosest)
		}
	})
}

// An upstream may or may not ignore letter case, so neither spelling can open the other to guests.
func TestAPublicPathWithACapitalNeedsBothSpellings(t *testing.T) {
	g := newRouted(testapp.New(t, middleware.Config{}), forwardauth.Options{})

	g.mux.Handle("GET /shareLinks/", pass)
	g.mux.Handle("GET /openfiles/", pass)
	g.want(t, 401, "GET /shareLinks/a")
	g.want(t, 401, "GET /openFiles/a")

	g.mux.Handle("GET /sharelinks/", pass)
	for _, path := range []string{"/shareLinks", "/shareLinks/", "/shareLinks/Ab%2Fc", "/sharelinks/a"} {
		g.want(t, 200, "GET "+path)
	}
	g.want(t, 401, "GET /ShareLinks/a")
}
