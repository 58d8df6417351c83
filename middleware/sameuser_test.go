package middleware_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const (
	userChanged = "session_user_changed"
	userHeader  = "X-Session-User: "
)

// sharedBrowser is a browser in which bob has signed in, while a page of alice's is still open.
type sharedBrowser struct {
	*testapp.App
	cookie       string
	alices, bobs string // the user tokens
}

func shareBrowser(a *testapp.App) sharedBrowser {
	alice := a.WithSameUser().CookieUser("alice")
	alices := a.TokenOfUser(alice.Auth)

	bob := a.CookieUser("bob", alice.Auth)
	return sharedBrowser{App: a, cookie: bob.Auth, alices: alices, bobs: a.TokenOfUser(bob.Auth)}
}

func TestSameUserGuardsEveryUnsafeMethod(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))

	for _, method := range []string{"POST", "PUT", "PATCH", "DELETE", "PROPPATCH", "get"} {
		b.Do(method+" /same", b.cookie).Want(409, userChanged)
		b.Do(method+" /same", b.cookie, userHeader+b.alices).Want(409, userChanged)
		b.Do(method+" /same sg_user="+b.alices, b.cookie, testapp.Form).Want(409, userChanged)

		b.Do(method+" /same", b.cookie, userHeader+b.bobs).Want(200)
		b.Do(method+" /same sg_user="+b.bobs, b.cookie, testapp.Form).Want(200, "sg_user="+b.bobs)
	}

	for _, method := range []string{"GET", "HEAD", "OPTIONS"} {
		b.Do(method+" /same", b.cookie, userHeader+b.alices).Want(200)
	}
}

func TestWhereAUserTokenCounts(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	right := "sg_user=" + b.bobs
	wrong := "sg_user=" + b.alices

	for name, c := range map[string]struct {
		query, body string
		headers     []string
		status      int
	}{
		"in the query":                {query: "?" + right, status: 409},
		"in the query, with a form":   {query: "?" + right, body: wrong, status: 409},
		"a wrong one in the query":    {query: "?" + wrong, body: right, status: 200},
		"among other fields":          {body: "a=1&&b&" + right + "&c=%zz", status: 200},
		"with an escaped name":        {body: "sg%5Fuser=" + b.bobs, status: 200},
		"as part of a name":           {body: "x" + right, status: 409},
		"inside a value":              {body: "a=" + right, status: 409},
		"inside a long value":         {body: "a=" + strings.Repeat("x", 4094) + right, status: 409},
		"after a semicolon":           {body: "a=1;" + right, status: 409},
		"after a wrong one":           {body: wrong + "&" + right, status: 409},
		"cut short":                   {body: right[:len(right)-1], status: 409},
		"with more behind it":         {body: right + "A", status: 409},
		"empty":                       {body: "sg_user=", headers: []string{userHeader}, status: 409},
		"a header and no field":       {body: "a=1", headers: []string{userHeader + b.bobs}, status: 200},
		"a header and a wrong field":  {body: wrong, headers: []string{userHeader + b.bobs}, status: 409},
		"a field and a wrong header":  {body: right, headers: []string{userHeader + b.alices}, status: 409},
		"a header and a wrong header": {headers: []string{userHeader + b.bobs, userHeader + b.alices}, status: 409},
	} {
		res := b.Do("POST /same"+c.query+" "+c.body, append(c.headers, b.cookie, testapp.Form)...)
		if res.Status != c.status {
			t.Errorf("%s: status %d, want %d", name, res.Status, c.status)
		}
	}
}

func TestOnlyACookieSessionNeedsAUserToken(t *testing.T) {
	b := shareBrowser(testapp.New(t, config{}))
	carol := b.TokenUser("carol")
	bearer := "Authorization: Bearer " + carol.Token

	b.Do("POST /same", carol.Auth).Want(200)
	b.Do("POST /same", bearer).Want(200)
	b.Do("POST /same", carol.Auth, b.cookie, userHeader+b.alices).Want(200)

	// In these the cookie decides who the user is, so the headers exempt nothing.
	b.Do("POST /same", b.cookie, bearer).Want(409)
	b.Do("POST /same", b.cookie, "X-Session-Token: ").Want(409)

	b.Do("POST /same", userHeader+b.bobs).Want(401)
	b.Do("POST /same", b.cookie, userHeader+b.bobs, testapp.CrossSite).Want(403, "security_csrf_violation")

	_, err := b.CheckToken(t.Context(), carol.Token, testapp.SameUser)
	must(t, err)
}

func TestAUserTokenOutlastsTheSessionAndTheSecret(t *testing.T) {
	st := memstore.New()
	a := testapp.New(t, config{Store: st}).WithSameUser()
	alice := a.CookieUser("alice")
	sent := userHeader + a.TokenOfUser(alice.Auth)

	a.Do("POST /same", a.Reauth(alice, "totp").Auth, sent).Want(200)
	a.Do("POST /same", a.CookieUser("alice").Auth, sent).Want(200)

	newSecret := strings.Repeat("n", 32)
	rotated := testapp.New(t, config{Store: st, Secrets: []string{newSecret, testapp.Secret}}).WithSameUser()
	cookie := rotated.CookieUser("alice").Auth
	rotated.Do("POST /same", cookie, sent).Want(200)
	rotated.Do("POST /same", rotated.CookieUser("bob").Auth, sent).Want(409)

	dropped := testapp.New(t, config{Store: st, Secrets: []string{newSecret}}).WithSameUser()
	dropped.Do("POST /same", cookie, sent).Want(409)
	dropped.Do("POST /same", cookie, userHeader+rotated.TokenOfUser(cookie)).Want(200)
}

func TestOnlyALiveSessionHasAUserToken(t *testing.T) {
	st := newSpy()
	a := testapp.New(t, config{Store: st, SecondFactorWithin: time.Minute, AvailableAAL: testapp.AvailableAAL}).WithSameUser()
	pending := a.CookieUser("alice")
	live := a.Reauth(a.CookieUser("alice"), "totp")
	alices := a.TokenOfUser(live.Auth)

	// A pending login is refused as an aal1 session would be at an aal2 route.
	a.Do("POST /same", pending.Auth, userHeader+alices).Want(403, "session_aal2_required")
	a.Do("POST /same", a.CookieUser("bob").Auth, userHeader+alices).Want(409, userChanged)

	without := a.TokenOfUser() + a.TokenOfUser(pending.Auth)
	st.Down.Store(true)
	without += a.TokenOfUser(live.Auth)

	if alices == "" || without != "" {
		t.Errorf("the live session has the token %q, and the others have %q", alices, without)
	}
	a.Do("POST /same", live.Auth).Want(503)
}

func TestSameUserIsJudgedBeforeLevelAndAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		availableAAL := func(context.Context, store.Identity) (store.AAL, error) { return store.AAL2, nil }
		b := shareBrowser(testapp.NewInBubble(t, config{AvailableAAL: availableAAL}))
		same := b.Require(testapp.SameUser)
		sudo := b.RequirePrivileged(time.Minute)
		aal2 := b.RequireAAL(store.AAL2)
		time.Sleep(time.Minute)

		for path, handler := range map[string]http.Handler{
			"/one-policy": b.Require(policy{SameUser: true, HighestAvailable: true, MaxAge: time.Minute})(testapp.Echo),
			"/outermost":  same(aal2(testapp.Echo)),
			"/innermost":  aal2(sudo(same(testapp.Echo))),
			"/in-a-load":  sudo(b.Load(same(testapp.Echo))),
		} {
			b.Mux.Handle(path, handler)
			b.Do("POST "+path+" sg_user="+b.alices, b.cookie, testapp.Form).Want(409, userChanged)
			b.Do("POST "+path+" sg_user="+b.bobs, b.cookie, testapp.Form).Want(403, "redirect_browser_to")
		}
	})
}

func TestHowAStalePageIsAnswered(t *testing.T) {
	rec := &eventRecorder{t: t}
	b := shareBrowser(testapp.New(t, config{OnEvent: rec.onEvent, StepUpWith401: true}))
	send := func(headers ...string) testapp.Response {
		return b.Do("POST /same sg_user="+b.alices, append(headers, b.cookie, testapp.Form)...).
			WantHeader("Cache-Control", "no-store").WantHeader("Ory-Error-Id", userChanged).
			WantHeader("Location", "").WantHeader("Hx-Redirect", "").WantHeader("Set-Cookie", "")
	}
	const page = "<h1>Nothing was changed"

	send("Sec-Fetch-Mode: cors").Want(409, `"id":"`+userChanged)
	send(testapp.Navigation).Want(409, page, `href="/"`).WantHeader("Content-Type", "text/html; charset=utf-8")
	send(testapp.Navigation, "Referer: https://elsewhere.example/form").Want(409, `href="/"`)
	send(testapp.Navigation, "Referer: "+b.URL+`/form?a=1&b="><i>`).Want(409, `href="/form?a=1&amp;b=&#34;&gt;&lt;i&gt;"`)
	send("Hx-Request: true", "Hx-Current-Url: "+b.URL+"/form#top").Want(409, page, `href="/form"`).WantHeader("Hx-Retarget", "body")
	send("Accept: text/html", `Turbo-Frame: "><i>`).Want(409, page, `<turbo-frame id="&#34;&gt;&lt;i&gt;">`)

	events := rec.events()
	last := events[len(events)-1]
	if last.Reason != userChanged || last.IdentityID != "bob" || !errors.Is(last.Cause, middleware.ErrOtherUser) {
		t.Errorf("the last event is %+v", last.Event)
	}
}

func TestUserTokensOfFormatVersion1AreAccepted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, held := testapp.FromFixture(t, "middleware/testdata/format-v1-user-token.json", func(a *testapp.App) map[string]string {
			cookie := a.WithSameUser().CookieUser("alice").Auth
			return map[string]string{"cookie": cookie, "user token": a.TokenOfUser(cookie)}
		})

		a.WithSameUser().Do("POST /same sg_user="+held["user token"], held["cookie"], testapp.Form).Want(200)
		if got := a.TokenOfUser(held["cookie"]); got != held["user token"] {
			t.Errorf("today's token is %q, which an older instance would refuse", got)
		}
	})
}

func TestARouteWithoutSameUserPaysNothingForItOrForEvents(t *testing.T) {
	st := newSpy()
	addressCalls := 0
	m := sessiontest.NewManager(t, config{
		Store:   st,
		OnEvent: func(context.Context, middleware.Event) {},
		ClientIP: func(*http.Request) string {
			addressCalls++
			return ""
		},
	})

	body := strings.NewReader("sg_user=unread")
	r := sessiontest.SignIn(t, m, httptest.NewRequest("POST", "/", body), sessiontest.Options{})
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")

	served := 0
	gate := m.RequireActive(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { served++ }))
	w := httptest.NewRecorder()

	allocations := testing.AllocsPerRun(100, func() {
		clear(w.Header())
		gate.ServeHTTP(w, r)
	})
	if allocations != 1 || served != 101 || addressCalls != 0 || body.Len() != int(body.Size()) {
		t.Errorf("%v allocations, %d served, %d calls of ClientIP, %d bytes unread", allocations, served, addressCalls, body.Len())
	}

	r.Header.Set("X-Session-User", m.UserToken(r))
	r.Header.Del("Content-Type")
	st.WantFinds(t, 1, func() {
		m.Require(testapp.SameUser)(testapp.Who).ServeHTTP(w, r)
	})
	if w.Body.String() != "test-user" {
		t.Errorf("with SameUser, the answer is %d %s", w.Code, w.Body)
	}
}
