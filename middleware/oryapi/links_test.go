package oryapi_test

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
)

func TestOlderPagingParameters(t *testing.T) {
	a := mount(testapp.New(t, middleware.Config{}))
	var ids []uuid.UUID
	for range 5 {
		ids = slices.Insert(ids, 0, a.TokenUser("alice").ID)
	}
	me := a.TokenUser("alice")
	for query, want := range map[string][]uuid.UUID{
		"per_page=2": ids[:2], "per_page=2&page=0": ids[:2], "per_page=2&page=1": ids[:2], "per_page=2&page=2": ids[2:4],
		"per_page=2&page=3": ids[4:], "per_page=2&page=99": nil, "page=9223372036854775807": nil, "per_page=1&page_size=3": ids[:3],
	} {
		page := testapp.Decode[[]store.Session](a.Do("GET /sessions?"+query, me.Auth).Want(200, "[").WantHeader("X-Total-Count", "5"))
		if !slices.EqualFunc(page, want, func(s store.Session, id uuid.UUID) bool { return s.ID == id }) {
			t.Errorf("%s: %d sessions, want %v", query, len(page), want)
		}
	}
	if got := listAll(t, a, "/sessions?per_page=2&page=2", me.Auth, 2); !slices.Equal(got, ids[2:]) {
		t.Errorf("listed %v", got)
	}
	a.Do("GET /admin/identities/alice/sessions?per_page=2&page=99", admin).Want(200, "[]")
	for _, request := range []string{"/sessions?page=x", "/sessions?page=-1", "/sessions?per_page=0", "/admin/sessions?page=2"} {
		a.Do("GET "+request, me.Auth, admin).Want(400, "page")
	}
}

func TestLinksKeepThePathPrefix(t *testing.T) {
	a := testapp.New(t, middleware.Config{BaseURL: "https://example.org/app", DefaultReturnTo: "/app/inbox"})
	a.Mux.Handle("/ory/", http.StripPrefix("/ory", oryapi.Public(a.Manager, oryapi.Options{})))
	a.TokenUser("alice")
	a.TokenUser("alice")
	u := a.CookieUser("alice")
	if link := a.Do("GET /ory/sessions?page_size=1", u.Auth).Header.Get("Link"); !strings.HasPrefix(link, "</app/ory/sessions?") {
		t.Errorf("Link: %s", link)
	}
	link := testapp.Decode[map[string]string](a.Do("GET /ory/self-service/logout/browser", u.Auth))["logout_url"]
	a.Do("GET "+strings.TrimPrefix(link, "https://example.org/app"), u.Auth, testapp.Navigation).Want(303).WantHeader("Location", "/app/")
}

func TestALogoutLinkActsWhenFollowedAndLandsOnAPage(t *testing.T) {
	a := mount(testapp.New(t, middleware.Config{}))
	for _, c := range []struct {
		headers []string
		status  int
		header  string
	}{
		{[]string{testapp.Navigation}, 303, "Location"},
		{[]string{"Sec-Fetch-Mode: cors", "Accept: text/html", "X-Turbo-Request-Id: 1"}, 303, "Location"},
		{[]string{"X-Inertia: true"}, 409, "X-Inertia-Location"},
		{[]string{"HX-Request: true"}, 204, "HX-Redirect"},
	} {
		u := a.CookieUser("alice")
		link := testapp.Decode[map[string]string](a.Do("GET /self-service/logout/browser?return_to=/bye", u.Auth))["logout_url"]
		follow := "GET " + strings.TrimPrefix(link, a.URL)
		a.Do(follow, u.Auth, testapp.Navigation, "Sec-Purpose: prefetch").Want(403, "<a href").WantHeader("Set-Cookie", "")
		a.Do(whoami, u.Auth).Want(200)
		a.Do(follow, append(c.headers, u.Auth)...).Want(c.status).WantHeader(c.header, "/bye")
		a.Do(whoami, u.Auth).Want(401)
		a.Do(follow, u.Auth, testapp.Navigation).Want(303).WantHeader("Location", "/bye") // a double click
	}
}

func TestThePrefixIsThereOnceWhoeverStripsIt(t *testing.T) {
	m := sessiontest.NewManager(t, middleware.Config{BaseURL: "https://example.org/app"})
	routes := func(prefix string) http.Handler {
		mux := http.NewServeMux()
		mux.Handle(prefix+"/", m.RequireAAL(store.AAL2)(testapp.Who))
		mux.Handle(prefix+"/self-service/login/browser", testapp.Who)
		for _, path := range []string{"/sessions", "/self-service/logout/"} {
			mux.Handle(prefix+path, http.StripPrefix(prefix, oryapi.Public(m, oryapi.Options{})))
		}
		return m.Load(mux)
	}
	issuer := testapp.Serve(t, m)
	issuer.TokenUser("alice")
	issuer.TokenUser("alice")
	u := issuer.CookieUser("alice")
	for stripper, c := range map[string]struct {
		handler http.Handler
		arrives string
	}{"a proxy": {routes(""), ""}, "StripPrefix": {http.StripPrefix("/app", routes("")), "/app"}, "nobody": {routes("/app"), "/app"}} {
		t.Run(stripper, func(t *testing.T) {
			server := httptest.NewServer(c.handler)
			defer server.Close()
			a := testapp.Remote(t, server.URL+c.arrives)
			for _, page := range []string{"/billing?a=1", "/", "/apple"} {
				a.Do("GET "+page, testapp.Navigation).
					WantHeader("Location", "https://example.org/app/self-service/login/browser?return_to="+url.QueryEscape("https://example.org/app"+page))
			}
			a.Do("GET /self-service/logout/browser", u.Auth).Want(200, "https://example.org/app/self-service/logout?")
			link, prompt := a.Do("GET /sessions?page_size=1", u.Auth).Header.Get("Link"), a.Do("GET /self-service/login/browser", u.Auth, testapp.Navigation).Cookie()
			if !strings.HasPrefix(link, "</app/sessions?") || !strings.Contains(prompt.Name, "prompt") {
				t.Errorf("Link %s, cookie %s", link, prompt.Name)
			}
		})
	}
}
