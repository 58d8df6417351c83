package e2e

import (
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"golang.org/x/oauth2"

	"github.com/sessiongate/sessiongate/internal/e2e/signin"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

// provider is an OpenID provider at which alice signed in eight hours ago.
type provider struct {
	*httptest.Server
	key                     *rsa.PrivateKey
	formPost, ignoresPrompt atomic.Bool
	grants                  sync.Map // a code to the request that it was issued for
}

func startProvider(t *testing.T) *provider {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	p, mux := &provider{key: key}, http.NewServeMux()
	discovery := &oidctest.Server{PublicKeys: []oidctest.PublicKey{{PublicKey: key.Public(), KeyID: "k", Algorithm: oidc.RS256}}}
	mux.Handle("/", discovery)
	mux.HandleFunc("/auth", p.authorize)
	mux.HandleFunc("/token", p.token)
	p.Server = httptest.NewServer(mux)
	t.Cleanup(p.Close)
	discovery.SetIssuer(p.URL)
	return p
}

func (p *provider) authorize(w http.ResponseWriter, r *http.Request) {
	query, code, authenticated := r.URL.Query(), rand.Text(), time.Now().Add(-8*time.Hour)
	if r.Method == http.MethodPost {
		authenticated = time.Now()
	} else if query.Get("prompt") == "login" && !p.ignoresPrompt.Load() {
		fmt.Fprint(w, `<!doctype html><form method="post"><button>Sign in at the provider</button></form>`)
		return
	}
	query.Set("auth_time", fmt.Sprint(authenticated.Unix()))
	p.grants.Store(code, query)
	if p.formPost.Load() {
		fmt.Fprintf(w, `<!doctype html><form method="post" action=%q><input name="code" value=%q><input name="state" value=%q></form>
			<script>document.forms[0].submit()</script>`, query.Get("redirect_uri"), code, query.Get("state"))
		return
	}
	http.Redirect(w, r, query.Get("redirect_uri")+"?code="+code+"&state="+query.Get("state"), http.StatusSeeOther)
}

func (p *provider) token(w http.ResponseWriter, r *http.Request) {
	grant, ok := p.grants.LoadAndDelete(r.FormValue("code"))
	query, _ := grant.(url.Values)
	if !ok || oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) != query.Get("code_challenge") {
		http.Error(w, "invalid_grant", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	idToken := p.sign(fmt.Sprintf(`"sid":"s1","nonce":%q,"auth_time":%s`, query.Get("nonce"), query.Get("auth_time")))
	fmt.Fprintf(w, `{"access_token":"unused","token_type":"Bearer","id_token":%q}`, idToken)
}

func (p *provider) sign(claims string) string {
	now := time.Now().Unix()
	return oidctest.SignIDToken(p.key, "k", oidc.RS256, fmt.Sprintf(`{"iss":%q,"aud":"app","sub":"alice","iat":%d,"exp":%d,%s}`, p.URL, now, now+60, claims))
}

// onLocalhost names a server so that 127.0.0.1 is another site.
func onLocalhost(url string) string { return strings.Replace(url, "127.0.0.1", "localhost", 1) }

func TestBrowserOIDC(t *testing.T) {
	b, p := newBrowser(t), startProvider(t)
	a := testapp.New(t, middleware.Config{LoginURL: "/sso/login", StrictMaxAge: true})
	site, mux := onLocalhost(a.URL), http.NewServeMux()
	discovered, err := oidc.NewProvider(t.Context(), p.URL)
	must(t, err)
	(&signin.SSO{
		Sessions: a.Manager, Verifier: discovered.Verifier(&oidc.Config{ClientID: "app"}),
		OAuth: oauth2.Config{ClientID: "app", Endpoint: discovered.Endpoint(), RedirectURL: site + "/oidc/callback", Scopes: []string{oidc.ScopeOpenID}},
	}).Mount(mux)
	a.Mux.Handle("/oidc/", mux)
	a.Mux.Handle("/sso/", http.StripPrefix("/sso", mux)) // the test application has a /login of its own
	arrivesAt := func(target string) {
		t.Helper()
		eventually(t, "the browser is at "+target, func() bool { return b.eval("location.href") == site+target && b.text() == "alice" })
	}
	logOut := func(sid string) {
		logout := p.sign(`"jti":"1","sid":"` + sid + `","events":{"http://schemas.openid.net/event/backchannel-logout":{}}`)
		a.Do("POST /oidc/logout logout_token="+logout, "Content-Type: application/x-www-form-urlencoded").Want(200)
	}
	for _, formPost := range []bool{false, true} {
		p.formPost.Store(formPost)
		b.open(site + "/active?tab=a%26b")
		arrivesAt("/active?tab=a%26b")

		p.ignoresPrompt.Store(true)
		b.open(site + "/sudo").sees("did not ask you to sign in again")
		p.ignoresPrompt.Store(false)
		b.open(site + "/sudo").sees("Sign in at the provider").click("button")
		arrivesAt("/sudo")

		logOut("another")
		b.open(site + "/public").sees("alice")
		logOut("s1")
		b.open(site + "/public").sees("anonymous")
	}

	// A callback that began elsewhere signs nobody in.
	elsewhere := a.Do("GET /sso/login").Want(303).Header.Get("Location")
	b.open(elsewhere).sees("did not begin in this browser").open(site + "/public").sees("anonymous")
	a.Do("POST /oidc/logout logout_token="+p.sign(`"nonce":"an ID token"`), "Content-Type: application/x-www-form-urlencoded").Want(400)
}

func TestABrowserThatLostItsKeyCanBeginASignIn(t *testing.T) {
	a := testapp.New(t, middleware.Config{DeviceBindingPath: testapp.DevicePath}).WithDevices()
	mux := http.NewServeMux()
	(&signin.SSO{Sessions: a.Manager, OAuth: oauth2.Config{Endpoint: oauth2.Endpoint{AuthURL: "/provider"}}}).Mount(mux)
	a.Mux.Handle("/sso/", http.StripPrefix("/sso", mux))
	u := a.BoundUser("alice", testapp.NewDevice(t))
	withoutProof, _, _ := strings.Cut(u.Auth, ";")

	a.Do("GET /sso/login", withoutProof, testapp.Navigation, "Secure-Session-Skipped: unreachable").Want(503)
	a.Do("GET /active", u.Auth).Want(200)
	res := a.Do("GET /sso/login", withoutProof, testapp.Navigation).Want(303)
	if !strings.HasPrefix(res.Header.Get("Location"), "/provider?") || !strings.Contains(res.Keep(withoutProof), "sg-visitor") {
		t.Errorf("the sign-in did not begin: %v", res.Header)
	}
}
