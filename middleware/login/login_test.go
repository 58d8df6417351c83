package login_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"html"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

type config = middleware.Config

const (
	page    = testapp.LoginPath
	stepUp  = "?aal=aal2"
	refresh = "?refresh=true"
)

func start(t *testing.T, cfg config) (*testapp.App, *testapp.Directory) {
	users := &testapp.Directory{}
	return testapp.New(t, cfg).WithValues().WithLogin(users.Options()), users
}

func inBubble(t *testing.T, cfg config, test func(*testing.T, *testapp.App, *testapp.Directory)) {
	synctest.Test(t, func(t *testing.T) {
		users := &testapp.Directory{}
		cfg.ClientIP = testapp.AddressHeader
		test(t, testapp.NewInBubble(t, cfg).WithLogin(users.Options()), users)
	})
}

func wantChecks(t *testing.T, users *testapp.Directory, want int32) {
	t.Helper()
	if got := users.Checks.Swap(0); got != want {
		t.Errorf("%d secrets were checked, want %d", got, want)
	}
}

func wantAlicesSessions(t *testing.T, a *testapp.App, want int) []*store.Session {
	t.Helper()
	live, err := a.Sessions(t.Context(), "alice")
	if len(live) != want {
		t.Fatalf("%d live sessions, want %d; error %v", len(live), want, err)
	}
	return live
}

func wantNot(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			t.Errorf("%q is in %.2000s", part, text)
		}
	}
}

func TestNewNamesTheBadSetting(t *testing.T) {
	m, password := testapp.New(t, config{}).Manager, new(testapp.Directory).Options().Password
	for want, opts := range map[string]login.Options{
		"Password or Links": {},
		"Links[0].Text":     {Links: []login.Link{{URL: "/sso"}}},
		"Links[0].URL":      {Links: []login.Link{{Text: "Go", URL: "javascript:go()"}}},
		"Links[1].For":      {Links: []login.Link{{Text: "Go", URL: "/"}, {Text: "Go", URL: "/", For: 4}}},
	} {
		if _, err := login.New(m, opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want one about %s", err, want)
		}
	}
	old := testapp.New(t, config{Store: &testapp.Spy{Store: memstore.New()}}).Manager
	if _, err := login.New(old, login.Options{Password: password}); err == nil || !strings.Contains(err.Error(), "ValueStore") {
		t.Errorf("a store without values: %v", err)
	}
}

func TestTheGatesLeadThroughEachStep(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		cookies, codes := "Cookie: ", 0
		follow := func(route, heading string) {
			t.Helper()
			query := strings.TrimPrefix(a.Do("GET "+route, testapp.Navigation, cookies).Want(303).Header.Get("Location"), page)
			form := a.Do("GET "+page+query, testapp.Navigation, cookies).Want(200, "<h1>"+heading)
			var sent testapp.Response
			if cookies, codes = form.Keep(cookies), codes+1; heading == "Second factor" {
				sent = a.SendCode(query, fmt.Sprint(" o-k ", codes), cookies)
			} else {
				sent = a.SendPassword(query, " alice ", "right", cookies)
			}
			cookies = sent.Want(303).WantHeader("Location", route).Keep(cookies)
		}
		follow("/aal2", "Sign in")
		follow("/aal2", "Second factor")
		first := wantAlicesSessions(t, a, 1)[0]
		time.Sleep(testapp.MaxAge)
		follow("/sudo", "Confirm it’s you")
		follow("/strict", "Second factor")
		a.Do("GET /strict", cookies).Want(200, "alice")
		if wantAlicesSessions(t, a, 1)[0].ID != first.ID {
			t.Error("sudo mode started another session")
		}
		a.Do("GET "+page+"?return_to=//evil.example", cookies).Want(303).WantHeader("Location", "/")
	})
}

func TestItNeedsNoLoadAndReadsOnlyTheCookie(t *testing.T) {
	a := testapp.New(t, config{LoginURL: "/elsewhere"})
	flow, err := login.New(a.Manager, new(testapp.Directory).Options())
	testapp.Must(t, err)
	server := httptest.NewServer(flow.Browser())
	defer server.Close()
	bare := testapp.Remote(t, server.URL)
	cookies := bare.OpenForm(stepUp, bare.SignIn("alice"))
	bare.SendCode(stepUp, "ok", cookies).Want(303) // and the response is lost
	a.Do("GET /aal2", cookies).Want(200, "alice")
	bare.SendCode(stepUp, "ok2", a.TokenUser("bob").Auth).Want(422, "session has ended")
}

func TestAnotherUsersPasswordChangesTheAccount(t *testing.T) {
	for _, query := range []string{"", refresh, stepUp} {
		a, _ := start(t, config{})
		cookies := a.SignIn("alice")
		a.SendPassword(query, "bob", "wrong", cookies).Want(422, "<h1>Sign in", `value="bob"`)
		a.Do("GET /active", cookies).Want(200, "alice")
		a.Do("GET /active", a.SendPassword(query, "bob", "right", cookies).Want(303).Keep(cookies)).Want(200, "bob")
		wantAlicesSessions(t, a, 0)
	}
}

func TestSudoAsksForThePasswordAlone(t *testing.T) {
	a, _ := start(t, config{})
	cookies := a.SignIn("alice")
	a.Do("GET "+page+refresh, cookies).Want(200, `value="alice"`, "readonly")
	a.SendPassword(refresh, "", "wrong", cookies).Want(422, "Confirm it’s you", "readonly")
	a.SendPassword(refresh, "", "right", cookies).Want(303)
}

func TestACodeCountsOnlyWhereItIsAskedFor(t *testing.T) {
	a, users := start(t, config{})
	alice, single := a.SignIn("alice"), a.SignIn("single")
	wantChecks(t, users, 2)
	a.SendCode(stepUp, "ok").Want(422, "session has ended", `name="password"`)
	a.SendCode(refresh, "ok", alice).Want(422, "cannot be used", `name="password"`)
	a.SendCode("?aal=aal3", "ok", alice).Want(422, "hardware key")
	a.SendCode("", "ok", alice).Want(303)
	a.SendCode(stepUp, "ok", single).Want(422, "has none yet")
	wantNot(t, a.Do("GET "+page+stepUp, single).Want(200, "has none yet").Body, "totp_code", "lookup_secret")
	wantChecks(t, users, 0)
	a.Do("GET /aal2", alice).Want(403)
}

func TestASessionEndsDuringTheCheck(t *testing.T) {
	a, users := start(t, config{})
	for _, send := range []func(string){
		func(cookies string) { a.SendCode(stepUp, "ok", cookies).Want(422, "session has ended", "<h1>Sign in") },
		func(cookies string) {
			a.Do("GET /active", a.SendPassword(refresh, "alice", "right", cookies).Want(303).Keep(cookies)).Want(200, "alice")
		},
	} {
		users.During = nil
		cookies := a.SignIn("alice")
		users.During = func(ctx context.Context, _ string) error {
			// After a RevokeAll the password is checked again, and that check is left in peace.
			users.During = nil
			_, err := a.RevokeAll(ctx, "alice")
			return err
		}
		send(cookies)
	}
}

func TestAWrongSecretIsNeverShown(t *testing.T) {
	a, users := start(t, config{})
	const name = `"><script>alert(1)</script>`
	res := a.SendPassword("?return_to=/a%22%3E", name, "hunter2").Want(422, html.EscapeString(name), `role="alert"`, `aria-describedby="error"`)
	wantNot(t, res.WantHeader("Cache-Control", "no-store").Body, "hunter2", "<script>alert")
	res.Want(422, `type="password"`, `autocomplete="current-password"`)
	if policy := res.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") {
		t.Errorf("the policy is %q", policy)
	}
	wantNot(t, a.SendCode(stepUp, "424242", a.SignIn("alice")).Want(422, "code is wrong").Body, "424242")

	users.During = func(_ context.Context, password string) error { return login.Problem("<" + password + ">") }
	a.SendPassword("", "alice", " as typed ").Want(422, "&lt; as typed &gt;")
}

func TestWhatReachesNoCallback(t *testing.T) {
	a, users := start(t, config{})
	cookies := a.SignIn("alice")
	wantChecks(t, users, 1)
	for range 9 { // none of these is counted
		a.SendPassword("", " \t", "right").Want(422, "Enter your username")
		a.SendPassword("", "bob", "").Want(422, "Enter your password")
		a.SendCode(stepUp, " - ", cookies).Want(422, "Enter the code")
		a.SendPassword("", "bob", "right", testapp.CrossSite).Want(403)
		a.SendPassword("", "bob", "right", "Origin: https://evil.example").Want(403)
	}
	a.SendPassword("", strings.Repeat("n", 513), "right").Want(422, "is wrong")
	a.SendPassword("", "a\x00b", "right").Want(422, "is wrong")
	a.SendPassword("", "bob", strings.Repeat("p", 4097)).Want(422, "is wrong")
	a.SendCode(stepUp, "ok"+strings.Repeat("1", 127), cookies).Want(422, "is wrong")
	a.Do("PUT "+page).Want(405).WantHeader("Allow", "GET, HEAD, POST")
	wantChecks(t, users, 0)
	a.SendPassword("", strings.Repeat("n", 512), strings.Repeat("p", 4096)).Want(422)
	a.SendCode(stepUp, "ok"+strings.Repeat("1", 126), cookies).Want(303)
	wantChecks(t, users, 2)
}

func TestACallbacksErrorIsLoggedAndNotShown(t *testing.T) {
	var log bytes.Buffer
	inBubble(t, config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		users.During = func(context.Context, string) error { return errors.New("the table is gone") }
		for range 9 {
			wantNot(t, a.SendPassword("", "alice", "hunter2").Want(503, `value="alice"`).WantHeader("Retry-After", "1").Body, "table")
		}
		users.During = nil
		a.SendPassword("", "alice", "right").Want(303)
	})
	if wantNot(t, log.String(), "hunter2", "alice"); !strings.Contains(log.String(), "Options.Password: the table is gone") {
		t.Errorf("the log has %q", log.String())
	}
}

func TestAnInactiveIdentityAndAFailingAccount(t *testing.T) {
	a := testapp.New(t, config{}).WithLogin(login.Options{
		Password: func(_ context.Context, name, _ string) (store.Identity, error) {
			return store.Identity{ID: "id", State: name}, nil
		},
		Account: func(context.Context, store.Identity) (login.Account, error) {
			return login.Account{}, io.ErrUnexpectedEOF
		},
	})
	a.SendPassword("", "inactive", "right").Want(422, "not active")
	cookies := a.SignIn("active")
	wantNot(t, a.Do("GET "+page+stepUp, cookies).Want(503, "Try again").Body, "has none", "EOF")
}

func TestLinksFlashesAndTheBox(t *testing.T) {
	opts := new(testapp.Directory).Options()
	opts.Remember, opts.Links = true, []login.Link{{Text: "SSO <b>", URL: "/sso?idp=one#top"}, {Text: "Enrol", URL: "/enrol", For: store.AAL2}}
	a := testapp.New(t, config{Lifetime: func(r *http.Request, _ store.Identity, usual middleware.Lifetime) middleware.Lifetime {
		usual.TransientCookie = r.PostFormValue("remember") == ""
		return usual
	}}).WithValues().WithLogin(opts)

	flashed := a.Do("POST /flash?text=Saved%3C").Keep("")
	res := a.Do("GET "+page+"?aal=aal2&refresh=1&return_to=/x", flashed).
		Want(200, "Saved&lt;", "SSO &lt;b&gt;", `href="/sso?aal=aal2&amp;idp=one&amp;refresh=true&amp;return_to=%2Fx#top"`, `name="remember"`)
	wantNot(t, res.Body, "Enrol")
	wantNot(t, a.Do("GET "+page+"?return_to=https://evil.example", res.Keep(flashed)).Body, "Saved", "evil")
	wantNot(t, a.Do("GET "+page+stepUp, a.SignIn("single")).Want(200, `href="/enrol?aal=aal2&amp;return_to=%2F"`).Body, "SSO")

	const fields = " method=password&identifier=alice&remember=on&return_to=/kept&password="
	a.Do("POST "+page+fields+"wrong", testapp.Form).Want(422, " checked", `name="return_to" value="/kept"`)
	if set := a.Do("POST "+page+fields+"right", testapp.Form, a.OpenForm("", "")).Want(303).WantHeader("Location", "/kept").Header.Get("Set-Cookie"); !strings.Contains(set, "Max-Age=86400") {
		t.Errorf("the session's cookie is %q", set)
	}

	linksOnly := testapp.New(t, config{}).WithLogin(login.Options{Links: opts.Links})
	wantNot(t, linksOnly.Do("GET "+page).Want(200, "SSO").Body, "<form")
	linksOnly.SendPassword("", "alice", "right").Want(422, "cannot be used")
}

func TestRenderIsToldTheStateInCodes(t *testing.T) {
	opts := new(testapp.Directory).Options()
	opts.Render = func(w io.Writer, r *http.Request, p login.Page) error {
		if fmt.Fprint(w, "<form>", p.Step, "/", p.Failure, "/", p.RetryAfter); r.URL.Query().Has("fail") {
			return io.ErrShortWrite
		}
		return nil
	}
	a := testapp.New(t, config{}).WithLogin(opts)
	alice := a.SignIn("alice")
	a.Do("GET "+page).Want(200, "sign_in//").WantHeader("Content-Security-Policy", "").WantHeader("X-Frame-Options", "DENY")
	a.Do("GET "+page+refresh, alice).Want(200, "confirm//")
	a.Do("GET "+page+stepUp, a.SignIn("single")).Want(200, "no_second_factor//")
	a.SendCode(stepUp, "ok").Want(422, "sign_in/ended/")
	for range 8 {
		a.SendCode(stepUp, "1", alice).Want(422, ">second_factor/wrong/0s")
	}
	a.SendCode(stepUp, "1", alice).Want(429, "second_factor/throttled/")
	wantNot(t, a.Do("GET "+page+"?fail").Want(503).Body, "<form")
}
