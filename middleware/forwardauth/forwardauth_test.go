package forwardauth_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const identity = "X-Kratos-Authenticated-Identity-Id"

func start(t *testing.T, cfg middleware.Config) *testapp.App {
	a := testapp.New(t, cfg)
	a.Mux.Handle("/gate", forwardauth.New(a.Manager, middleware.Policy{}, forwardauth.Options{}))
	a.Mux.Handle("/nginx", forwardauth.New(a.Manager, middleware.Policy{AAL: store.AAL2}, forwardauth.Options{Nginx: true, AllowPreflight: true}))
	return a
}

// ask sends what a proxy does about an original request such as "GET /page".
func ask(a *testapp.App, gate, original string, headers ...string) testapp.Response {
	method, uri, _ := strings.Cut(original, " ")
	return a.Do("GET "+gate, append(headers, "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+uri, "X-Forwarded-Proto: https", "X-Forwarded-Host: app.example")...)
}

func TestTheOriginalRequestIsJudged(t *testing.T) {
	a := start(t, middleware.Config{BaseURL: "https://auth.example/auth"})
	u := a.CookieUser("alice")
	res := ask(a, "/gate?aal=aal2", "POST /report?aal=high&%zz", u.Auth, "Origin: https://app.example").Want(200).WantHeader(identity, "alice")
	if _, set := res.Header["X-Session-Jwt"]; !set {
		t.Error("a forged X-Session-Jwt would not be overwritten")
	}
	ask(a, "/gate", "POST /", u.Auth, "Origin: https://evil.example").Want(403, "security_csrf_violation").WantHeader(identity, "")
	ask(a, "/gate", "GET /", u.Auth, "Origin: https://evil.example").Want(200)
	ask(a, "/gate", "GET /", u.Auth, "Origin: https://evil.example", "Sec-WebSocket-Key: x").Want(403)
	ask(a, "/gate", "GET /", u.Auth, "Origin: https://app.example", "Sec-WebSocket-Key: x").Want(200)

	const login, page = "https://auth.example/auth/self-service/login/browser?", "/a%2Fb//c?x=%26&aal=high"
	returnTo := "return_to=" + url.QueryEscape("https://app.example"+page)
	ask(a, "/gate", "GET "+page, testapp.Navigation).Want(303).WantHeader("Location", login+returnTo)
	ask(a, "/gate", "POST /save", testapp.Navigation, "Referer: https://app.example"+page).Want(303).WantHeader("Location", login+returnTo)
	ask(a, "/gate", "GET "+page).Want(401, "session_inactive")
	for _, browser := range []string{testapp.Navigation, "X-Inertia: true"} {
		ask(a, "/nginx", "GET "+page, u.Auth, browser).Want(401).WantHeader("Location", login+"aal=aal2&"+returnTo)
	}
	ask(a, "/nginx", "GET "+page, u.Auth).Want(403).WantHeader("Location", "")
}

func TestAProxyThatIsNotSetUpLetsNobodyIn(t *testing.T) {
	a := start(t, middleware.Config{})
	u := a.TokenUser("alice")
	a.Do("GET /gate", u.Auth, "X-Forwarded-Uri: /").Want(400, "X-Forwarded-Method is missing")
	a.Do("GET /gate", u.Auth, "X-Forwarded-Method: GET").Want(400, "X-Forwarded-Uri is missing")
	a.Do("GET /gate", u.Auth, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /", "X-Forwarded-Host: a@b/").Want(400, "X-Forwarded-Host")
	ask(a, "/gate", "POST /", u.Auth, "X-Forwarded-Method: GET").Want(400, "X-Forwarded-Method is repeated")
	ask(a, "/gate", "GET @evil.example", u.Auth).Want(400, "X-Forwarded-Uri")
}

func TestPreflights(t *testing.T) {
	a := start(t, middleware.Config{})
	preflight := []string{"Origin: https://spa.example", "Access-Control-Request-Method: PUT", a.TokenUser("alice").Auth}
	if got := ask(a, "/nginx", "OPTIONS /", preflight...).Want(200).Header[identity]; len(got) != 1 || got[0] != "" {
		t.Errorf("identity %q", got)
	}
	ask(a, "/gate", "OPTIONS /", preflight[:2]...).Want(401)
	ask(a, "/nginx", "OPTIONS /", preflight[0]).Want(401)
	ask(a, "/nginx", "GET /", preflight[:2]...).Want(401)
}

func TestAnErrorHandlerCannotLetARequestIn(t *testing.T) {
	for _, respond := range []func(http.ResponseWriter){
		func(http.ResponseWriter) {},
		func(w http.ResponseWriter) { fmt.Fprint(w, "Please sign in") },
		func(w http.ResponseWriter) { w.WriteHeader(http.StatusNoContent) },
		func(w http.ResponseWriter) { _ = http.NewResponseController(w).Flush() },
	} {
		a := start(t, middleware.Config{ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ *middleware.Refusal) { respond(w) }})
		ask(a, "/gate", "GET /").Want(403)
	}
}

func TestACookieIsReissued(t *testing.T) {
	st := memstore.New()
	u := testapp.New(t, middleware.Config{Store: st}).CookieUser("alice")
	a := start(t, middleware.Config{Store: st, Secrets: []string{strings.Repeat("n", 32), testapp.Secret}})
	renewed := ask(a, "/gate", "GET /", u.Auth, testapp.Navigation).Want(200).Keep(u.Auth)
	if ask(a, "/gate", "GET /", renewed, testapp.Navigation).Want(200).WantHeader("Set-Cookie", ""); renewed == u.Auth {
		t.Error("the cookie is the old one")
	}
}

func TestABoundSessionNeedsItsProof(t *testing.T) {
	a := start(t, middleware.Config{DeviceBindingPath: testapp.DevicePath}).WithDevices()
	u := a.BoundUser("alice", testapp.NewDevice(t))
	withoutProof, _, _ := strings.Cut(u.Auth, ";")
	ask(a, "/gate", "GET /", u.Auth).Want(200).WantHeader(identity, "alice")
	ask(a, "/gate", "GET /", withoutProof, testapp.Navigation).Want(303).WantHeader(identity, "")
	ask(a, "/nginx", "GET /", withoutProof, testapp.Navigation, "Secure-Session-Skipped: unreachable").Want(503).WantHeader("Location", "")
}

func TestSameUserGoesByTheHeaderAlone(t *testing.T) {
	a := testapp.New(t, middleware.Config{}).WithSameUser()
	routes := http.NewServeMux()
	routes.Handle("/", a.Require(testapp.SameUser)(http.HandlerFunc(forwardauth.Pass)))
	a.Mux.Handle("/routes", forwardauth.Routes(a.Manager, routes, forwardauth.Options{}))
	a.Mux.Handle("/new", forwardauth.New(a.Manager, testapp.SameUser, forwardauth.Options{}))

	alices := a.TokenOfUser(a.CookieUser("alice").Auth)
	bob := a.CookieUser("bob").Auth
	bobs := a.TokenOfUser(bob)

	for _, gate := range []string{"/new", "/routes"} {
		ask(a, gate, "GET /A//b", bob).Want(200)
		ask(a, gate, "POST /A//b", bob, testapp.Form, "X-Session-User: "+bobs).Want(200).WantHeader(identity, "bob")
		ask(a, gate, "POST /A//b", bob, "X-Session-User: "+alices).Want(409, "session_user_changed").WantHeader(identity, "")
		ask(a, gate, "POST /?sg_user="+bobs, bob, testapp.Navigation).Want(409, "Nothing was changed")

		// The body of the proxy's own request is not the user's form.
		ask(a, gate+" sg_user="+bobs, "POST /", bob, testapp.Form).Want(409)
	}
}
