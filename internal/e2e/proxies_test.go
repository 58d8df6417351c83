package e2e

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// upstream answers with what it was sent.
func upstream(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Sec-Websocket-Key") != "" {
		echoSocket(w, r)
		return
	}
	body, _ := io.ReadAll(r.Body)
	w.Header().Set("Cache-Control", "public")
	fmt.Fprintf(w, "%s %s %.100s user=%s. %d bytes. %v", r.Method, r.RequestURI, body, strings.Join(r.Header.Values("X-Kratos-Authenticated-Identity-Id"), ","), len(body), r.Header)
}

// printedGate is the guide's code.
func printedGate(sessions *middleware.Manager, opts forwardauth.Options) (*http.ServeMux, http.Handler) {
	pass := http.HandlerFunc(forwardauth.Pass)
	mux := http.NewServeMux()
	mux.Handle("/", sessions.RequireActive(pass))
	mux.Handle("/billing/", sessions.RequireAAL(store.AAL2)(pass))
	mux.Handle("/admin/", sessions.RequireActive(onlyAdmins(pass))) // your own middleware
	mux.Handle("GET /public/", pass)                                // guests too
	gate := forwardauth.Routes(sessions, mux, opts)                 // with Nginx: true for nginx
	return mux, gate
}

func onlyAdmins(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if id, _ := middleware.IdentityID(r.Context()); id != "admin" {
			http.Error(w, "Admins only.", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func withCORS(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "https://spa.example")
		w.Header().Set("Access-Control-Allow-Credentials", "true")
		w.Header().Set("Access-Control-Expose-Headers", "Ory-Error-Id")
		next.ServeHTTP(w, r)
	})
}

// printed returns a page's first block of code in a language.
func printed(t *testing.T, page, language string) string {
	return regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(testkit.ReadFile(t, page))[1]
}

// wantPrinted fails unless a file has a page's block of code, whatever its indentation.
func wantPrinted(t *testing.T, block, file string) {
	t.Helper()
	words := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	if !strings.Contains(words(testkit.ReadFile(t, file)), words(block)) {
		t.Errorf("%s does not run what the docs print:\n%s", file, block)
	}
}

func TestProxies(t *testing.T) {
	t.Parallel()
	wantPrinted(t, printed(t, "docs/proxies.md", "go"), "internal/e2e/proxies_test.go")
	for _, p := range printedProxies {
		t.Run(p.name, func(t *testing.T) {
			t.Parallel()
			testRecipe(t, p)
		})
	}
}

func testRecipe(t *testing.T, p printedProxy) {
	addr := "127.0.0.1:" + testkit.FreePort(t)
	st := &testapp.Spy{Store: memstore.New()}
	a := testapp.New(t, middleware.Config{Store: st, DeviceBindingPath: testapp.DevicePath}).WithDevices()
	a.Mux.Handle("/self-service/", http.StripPrefix("/self-service", a.Mux))
	_, key, err := ed25519.GenerateKey(nil)
	must(t, err)
	opts := forwardauth.Options{Nginx: p.isNginx, Signer: newSigner(t, key)}
	mux, gate := printedGate(a.Manager, opts)
	mux.Handle("/api/", withCORS(a.RequireAAL(store.AAL2)(http.HandlerFunc(forwardauth.Pass))))
	var current atomic.Pointer[http.Handler]
	current.Store(&gate)
	gates := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*current.Load()).ServeHTTP(w, r) }))
	service := httptest.NewServer(http.HandlerFunc(upstream))
	defer gates.Close()
	defer service.Close()
	recipe := recipeAt(t, p.name, addr, a.URL, gates.URL, service.URL)
	p.start(t, addr, strings.Replace(recipe, "location / {", "location / { client_max_body_size 3m;", 1))
	proxy := testapp.Remote(t, "http://"+addr)

	u, client := signInThrough(t, proxy), a.TokenUser("alice")
	onlyTheGateNamesTheUser(t, proxy, u)
	originalHeadersOpenNothing(t, proxy, client)
	theUpstreamGetsOnlyWhatItShould(t, p, proxy, u, client)
	onlyWebSocketsUpgrade(t, p, proxy)
	refusalsKeepTheirHeaders(t, proxy, client)
	socketsPassThrough(t, proxy, u)
	aBoundSessionNeedsItsProof(t, proxy)
	proxy.Do("GET /self-service/active", client.Auth).Want(200, "alice")
	proxy.Do("GET /admin/", client.Auth).Want(403)
	proxy.Do("GET /self-service/active", "Authorization: Bearer "+client.Token).Want(200, "alice")
	for _, path := range []string{"/billing/..%2Finvoice.txt", "/a/%2e%2e/billing/", "/Billing/", "//billing/", "/billing;a/", "/self-service/../billing/"} {
		if res := proxy.Do("GET "+path, client.Auth); res.Status != 400 && res.Status != 403 {
			t.Errorf("%s at aal1: status %d", path, res.Status)
		}
	}

	time.Sleep(time.Second) // a cookie has whole seconds
	_, err = a.Extend(t.Context(), u.ID)
	must(t, err)
	res := proxy.Do("GET /", u.Auth, testapp.Navigation).Want(200, "user=alice.")
	if renewed := res.Keep(u.Auth); renewed == u.Auth || !slices.Contains(res.Header.Values("Cache-Control"), "no-store") {
		t.Errorf("the re-issued cookie was dropped, or may be cached: %v", res.Header)
	}
	res = proxy.Do("GET /", res.Keep(u.Auth), testapp.Navigation).Want(200).WantHeader("Set-Cookie", "")
	if !p.alwaysForbidsCaching {
		res.WantHeader("Cache-Control", "public")
	}

	preflight := []string{"Origin: https://spa.example", "Access-Control-Request-Method: PUT"}
	proxy.Do("OPTIONS /billing/", preflight...).Want(401)
	opts.AllowPreflight = true
	_, behindBalancer := printedGate(testapp.New(t, middleware.Config{Store: st, BaseURL: "https://" + addr}).Manager, opts)
	current.Store(&behindBalancer)
	proxy.Do("OPTIONS /billing/", preflight...).Want(200, "user=.")
	proxy.Do("GET /a?b", testapp.Navigation).Want(303).WantHeader("Location", "https://"+addr+"/self-service/login/browser?return_to="+url.QueryEscape("https://"+addr+"/a?b"))

	st.Down.Store(true)
	proxy.Do("GET /", u.Auth, testapp.Navigation).Want(503).WantHeader("Set-Cookie", "")
	gates.Close()
	if res := proxy.Do("GET /", u.Auth); res.Status < 500 {
		t.Errorf("without the gate: status %d", res.Status)
	}
}

func signInThrough(t *testing.T, proxy *testapp.App) (u testapp.User) {
	page := "/billing/a%2Fb?aal=high&x=%26+y&long=" + strings.Repeat("%2C", 1000)
	u.Auth = "X: y"
	for _, step := range []struct {
		ask  store.AAL
		call string
	}{{store.AAL1, "login?id=alice"}, {store.AAL2, "reauth?id=alice&method=totp"}} {
		_, query, _ := strings.Cut(proxy.Do("GET "+page, u.Auth, testapp.Navigation).Want(303).Header.Get("Location"), "?")
		if intent := testapp.Decode[middleware.Intent](proxy.Do("GET /self-service/intent?"+query, u.Auth)); intent.Ask != step.ask || intent.ReturnTo != proxy.URL+page {
			t.Errorf("the login page is asked for %s, and to return to %.100s", intent.Ask, intent.ReturnTo)
		}
		u = proxy.Do("POST /self-service/"+step.call, u.Auth, "Origin: "+proxy.URL).User()
	}
	proxy.Do("GET "+page, u.Auth, testapp.Navigation).Want(200, "GET "+page+"  user=alice.", "X-Session-Jwt:[ey")
	return u
}

func wantNone(t *testing.T, res testapp.Response, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if strings.Contains(res.Body, text) {
			t.Errorf("the response has %s: %s", text, res.Body)
		}
	}
}

func onlyTheGateNamesTheUser(t *testing.T, proxy *testapp.App, u testapp.User) {
	const name = "X-Kratos-Authenticated-Identity-Id"
	for _, c := range []struct{ request, auth, want string }{{"GET /", u.Auth, "user=alice."}, {"GET /public/", u.Auth, "user=alice."}, {"GET /public/", "X: y", "user=."}} {
		forged := []string{c.auth, name + ": mallory", name + ": mallory", "X-Session-Jwt: mallory"}
		wantNone(t, proxy.Do(c.request, forged...).Want(200, c.want), "mallory", "{")
		wantNone(t, proxy.Do(c.request, append(forged, "Connection: "+name+", x-session-jwt, X-Forwarded-Uri")...).Want(200, c.want), "mallory")
		for _, spelling := range []string{strings.ReplaceAll(name, "-", "_"), strings.ReplaceAll(name, "-", "."), "X-Session_Jwt"} {
			for _, connection := range []string{"keep-alive", spelling} {
				wantNone(t, proxy.Do(c.request, c.auth, spelling+": mallory", "Connection: "+connection), "mallory")
			}
		}
	}
	proxy.Do("GET /", name+": mallory").Want(401)
	proxy.Do("GET /", "X-Forwarded-Uri: /public/").Want(401)
	proxy.Do("POST /form", u.Auth, "Origin: https://evil.example", "X-Forwarded-Method: GET", "X-Forwarded-Host: evil.example").Want(403)
}

// originalHeadersOpenNothing sends the headers of ingress-nginx, which other proxies pass on to the gate.
func originalHeadersOpenNothing(t *testing.T, proxy *testapp.App, low testapp.User) {
	for _, res := range []testapp.Response{
		proxy.Do("GET /billing/", low.Auth, "X-Original-URL: "+proxy.URL+"/public/"),
		proxy.Do("GET /billing/", low.Auth, "X-Original-URL: /public/"),
		proxy.Do("POST /public/", "X-Original-Method: GET"),
	} {
		if res.Status < 400 || res.Status > 403 {
			t.Errorf("with a forged X-Original header: status %d", res.Status)
		}
	}

	// A load balancer in front of the proxy may add a true one.
	proxy.Do("GET /a?b", low.Auth, "X-Original-URL: /a?b").Want(200)
}

func theUpstreamGetsOnlyWhatItShould(t *testing.T, p printedProxy, proxy *testapp.App, u, client testapp.User) {
	pair, origin := strings.TrimPrefix(u.Auth, "Cookie: "), "Origin: "+proxy.URL
	for _, res := range []testapp.Response{
		proxy.Do("POST /form a body", "Cookie: a=1; "+pair+"; b=2", origin).Want(200, "POST /form a body user=alice.", "Cookie:[a=1; b=2]"),
		proxy.Do("POST /upload "+strings.Repeat("a", 2<<20), u.Auth, origin).Want(200, "2097152 bytes"),
		proxy.Do("GET /", u.Auth+"; a=1; "+pair).Want(200, "Cookie:[a=1]", "X-Forwarded-For:[127.0.0.1]", "X-Forwarded-Proto:[http]"),
		proxy.Do("GET /", u.Auth+"; a={env.HOME}$host").Want(200, "Cookie:[a={env.HOME}$host]"),
		proxy.Do("GET /", client.Auth, "X-Forwarded-For: mallory", "X-Forwarded-Host: mallory").Want(200, "user=alice."),
		proxy.Do("GET /", "Authorization: bearer "+client.Token).Want(200, "user=alice."),
		proxy.Do("GET /", u.Auth, "Authorization: Bearer "+client.Token).Want(200, "user=alice."),
	} {
		if p.keepsEmptyAuthorization {
			res.Body = strings.Replace(res.Body, "Authorization:[]", "", 1)
		}
		wantNone(t, res, "mallory", "ory_st_", "ory_kratos_session", "Authorization")
	}
	for _, own := range []string{"Basic YTpi", "Bearer a.b.c", "Bearer anApiKeyOfTheUpstreamsOwn"} {
		proxy.Do("GET /", u.Auth, "Authorization: "+own).Want(200, "Authorization:["+own+"]")
	}
}

func onlyWebSocketsUpgrade(t *testing.T, p printedProxy, proxy *testapp.App) {
	status := 200
	if p.refusesOtherUpgrades {
		status = 400
	}

	for _, upgrade := range [][]string{{"Upgrade: h2c"}, {"Upgrade: H2C"}, {"Upgrade: websocket, h2c"}, {"Upgrade: h2c", "Upgrade: websocket"}, {"Upgrade: tcp"}} {
		res := proxy.Do("GET /public/", append(upgrade, "Connection: Upgrade, HTTP2-Settings", "HTTP2-Settings: AAMAAABk")...).Want(status)
		wantNone(t, res, "Upgrade:")
	}
}

func refusalsKeepTheirHeaders(t *testing.T, proxy *testapp.App, low testapp.User) {
	for _, res := range []testapp.Response{
		proxy.Do("GET /api/a", "HX-Request: true").Want(401).WantHeader("Ory-Error-Id", "session_inactive").WantHeader("WWW-Authenticate", "Bearer"),
		proxy.Do("POST /api/a", "HX-Request: true", low.Auth).Want(403).WantHeader("Ory-Error-Id", "session_aal2_required"),
	} {
		res.WantHeader("Access-Control-Allow-Origin", "https://spa.example").WantHeader("Access-Control-Allow-Credentials", "true").WantHeader("Access-Control-Expose-Headers", "Ory-Error-Id")
		if !strings.Contains(res.Header.Get("Hx-Redirect"), "/self-service/login/browser?") {
			t.Errorf("no HX-Redirect in %v", res.Header)
		}
	}
}

func aBoundSessionNeedsItsProof(t *testing.T, proxy *testapp.App) {
	device, login := testapp.NewDevice(t), proxy.Do("POST /self-service/login?id=bob")
	device.Identifier = testapp.Decode[testapp.Instructions](proxy.Register(device.Accept(login.Header)).Want(200)).Identifier
	withoutProof, _, _ := strings.Cut(login.Keep(""), ";")
	proxy.Do("GET /", withoutProof, testapp.Navigation).Want(303)
	proxy.Do("GET /", withoutProof, testapp.Navigation, "Secure-Session-Skipped: unreachable").Want(503)
	proxy.Do("GET /", proxy.Refresh(device).Want(200).Keep(withoutProof), testapp.Navigation).Want(200, "user=bob.")
}

func socketsPassThrough(t *testing.T, proxy *testapp.App, u testapp.User) {
	dial := func(origin string) (*websocket.Conn, *http.Response, error) {
		header := http.Header{"Cookie": {strings.TrimPrefix(u.Auth, "Cookie: ")}, "Origin": {origin}}
		return websocket.Dial(t.Context(), proxy.URL+"/socket", &websocket.DialOptions{HTTPHeader: header})
	}
	if _, res, err := dial("https://evil.example"); err == nil || res.StatusCode != 403 {
		t.Errorf("another site's socket: %v", err)
	}
	conn, _, err := dial(proxy.URL)
	must(t, err)
	must(t, conn.Write(t.Context(), websocket.MessageText, []byte("hello")))
	_, _, err = conn.Read(t.Context())
	must(t, errors.Join(err, conn.CloseNow()))
}
