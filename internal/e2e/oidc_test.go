package e2e

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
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

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// provider is an OpenID provider at which alice signed in eight hours ago.
type provider struct {
	*httptest.Server
	key                     *rsa.PrivateKey
	formPost, ignoresPrompt atomic.Bool
	grants                  sync.Map // a code to the request that it was issued for
	directoryDown           atomic.Bool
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
	return oidctest.SignIDToken(p.key, "k", oidc.RS256, fmt.Sprintf(`{"iss":%q,"aud":"app","sub":"1234","iat":%d,"exp":%d,%s}`, p.URL, now, now+60, claims))
}

// findUser is the application's table of users, in which this provider's user 1234 is alice.
func (p *provider) findUser(_ context.Context, issuer, subject string) (store.Identity, error) {
	if p.directoryDown.Load() || issuer != p.URL || subject != "1234" {
		return store.Identity{}, errors.New("dial db.internal")
	}
	return store.Identity{ID: "alice"}, nil
}

// onLocalhost names a server so that 127.0.0.1 is another site.
func onLocalhost(url string) string { return strings.Replace(url, "127.0.0.1", "localhost", 1) }

// relyingParty returns an App that signs in at p, and its URL for a browser.
func (p *provider) relyingParty(t *testing.T) (*testapp.App, string) {
	a := testapp.New(t, middleware.Config{LoginURL: "/sso/login", StrictMaxAge: true})
	site, mux := onLocalhost(a.URL), http.NewServeMux()
	discovered, err := oidc.NewProvider(t.Context(), p.URL)
	must(t, err)
	(&recipes.SSO{
		FindUser: p.findUser,
		Sessions: a.Manager, Verifier: discovered.Verifier(&oidc.Config{ClientID: "app"}),
		OAuth: oauth2.Config{ClientID: "app", Endpoint: discovered.Endpoint(), RedirectURL: site + "/oidc/callback", Scopes: []string{oidc.ScopeOpenID}},
	}).Mount(mux)
	a.Mux.Handle("/oidc/", mux)
	a.Mux.Handle("/sso/", http.StripPrefix("/sso", mux)) // the test application has a /login of its own
	return a, site
}

func TestTwoTabsBothEndSignedIn(t *testing.T) {
	p := startProvider(t)
	a, _ := p.relyingParty(t)
	idp := testapp.Remote(t, "")
	for _, overlap := range []bool{true, false} {
		for _, first := range []int{0, 1} {
			var callbacks [2]string
			var browser string
			for tab, page := range []string{"/active", "/public"} { // both begin before either has a cookie
				begun := a.Do("GET /sso/login?return_to=" + page).Want(303)
				callback, _ := url.Parse(idp.Do("GET " + begun.Header.Get("Location")).Want(303).Header.Get("Location"))
				callbacks[tab], browser = "GET "+callback.RequestURI(), begun.Keep(browser)
			}
			one := a.Do(callbacks[first], browser).Want(303)
			sent := map[bool]string{true: browser, false: one.Keep(browser)}[overlap]
			two := a.Do(callbacks[1-first], sent).Want(303)
			if one.Header.Get("Location") == two.Header.Get("Location") {
				t.Error("a tab has lost its page")
			}
			for _, held := range []string{one.Keep(browser), two.Keep(one.Keep(browser)), one.Keep(two.Keep(browser))} {
				a.Do("GET /active", held).Want(200, "alice")
			}
			a.Do(callbacks[first], browser).Want(400) // a code is spent once
		}
	}
}

func TestTheOIDCRecipeShowsNoInternalError(t *testing.T) {
	p := startProvider(t)
	a, _ := p.relyingParty(t)
	begin := func() (callback, browser string) {
		begun := a.Do("GET /sso/login").Want(303)
		answer := testapp.Remote(t, "").Do("GET " + begun.Header.Get("Location")).Want(303)
		target, err := url.Parse(answer.Header.Get("Location"))
		must(t, err)
		return "GET " + target.RequestURI(), begun.Keep("")
	}

	p.directoryDown.Store(true)
	wantNone(t, a.Do(begin()).Want(500, "Something went wrong"), "db.internal")

	callback, browser := begin()
	p.Close()
	wantNone(t, a.Do(callback, browser).Want(400, "did not confirm"), "127.0.0.1")
}

func TestBrowserOIDC(t *testing.T) {
	b, p := newBrowser(t), startProvider(t)
	a, site := p.relyingParty(t)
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

	// Two tabs come back from the provider at once.
	const prompt = "/sso/login?refresh=true&return_to=/sudo"
	other := b.open(site + prompt).sees("Sign in at the provider").newTab().open(site + prompt).sees("Sign in at the provider")
	for _, tab := range []*browser{b, other} {
		tab.eval(fmt.Sprintf(`setTimeout(() => document.forms[0].submit(), %d - Date.now()); ""`, time.Now().Truncate(time.Second).Add(2*time.Second).UnixMilli()))
	}
	other.sees("alice")
	b.front()
	arrivesAt("/sudo")
	logOut("s1")

	b.open(site + "/active?long=" + strings.Repeat("x", 4000))
	eventually(t, "a URL too long for a cookie still signs in", func() bool { return b.eval("location.href") == site+"/" })
	b.open(site + "/login?id=alice&method=webauthn").open(site + "/sso/login?return_to=/aal2") // a session that lacks a first factor
	arrivesAt("/aal2")
	logOut("s1")

	// A callback that began elsewhere signs nobody in.
	elsewhere := a.Do("GET /sso/login").Want(303).Header.Get("Location")
	b.open(elsewhere).sees("did not begin in this browser").open(site + "/public").sees("anonymous")
	a.Do("POST /oidc/logout logout_token="+p.sign(`"nonce":"an ID token"`), "Content-Type: application/x-www-form-urlencoded").Want(400)
}
