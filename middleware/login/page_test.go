package login_test

import (
	"context"
	"html"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// startWith is like start, with options that the test has changed.
func startWith(t *testing.T, cfg config, change func(*login.Options)) (*testapp.App, *testapp.Directory) {
	users := &testapp.Directory{}
	opts := users.Options()
	change(&opts)
	return testapp.New(t, cfg).WithValues().WithLogin(opts), users
}

// hiddenFields returns the hidden fields of the page's form for a method, URL-encoded.
func hiddenFields(t *testing.T, res testapp.Response, method string) string {
	t.Helper()
	for _, form := range regexp.MustCompile(`(?s)<form.*?</form>`).FindAllString(res.Body, -1) {
		fields := url.Values{}
		for _, input := range regexp.MustCompile(`type="hidden" name="(.*?)" value="(.*?)"`).FindAllStringSubmatch(form, -1) {
			fields.Add(input[1], html.UnescapeString(input[2]))
		}
		if fields.Get("method") == method {
			return fields.Encode()
		}
	}

	t.Fatalf("the page has no form for %s", method)
	return ""
}

func TestEveryPromptHasAWayOut(t *testing.T) {
	a, _ := start(t, config{DefaultReturnTo: "/home"})
	wantNot(t, a.Do("GET "+page).Want(200).Body, "Cancel", "another account")

	for _, c := range []struct{ user, query string }{
		{"alice", refresh}, {"alice", stepUp}, {"alice", "?aal=aal3"}, {"single", stepUp},
	} {
		cookies := a.SignIn(c.user)
		target := page + c.query + "&return_to=/x&lang=de"
		prompt := a.Do("GET "+target, cookies).Want(200, `href="/home">Cancel`)
		logout := "POST " + target + " " + hiddenFields(t, prompt, "logout")

		a.Do(logout, testapp.Form, cookies, testapp.CrossSite).Want(403)
		a.Do("GET "+page+"?method=logout", cookies).Want(303)
		a.Do("GET /active", cookies).Want(200)

		// The second request is that of a double click.
		for range 2 {
			a.Do(logout, testapp.Form, cookies).Want(303).WantHeader("Location", page+"?lang=de&return_to=%2Fx")
		}
		a.Do("GET /active", cookies).Want(401)
	}
}

func TestAPendingUserCanSignOutButNotCancel(t *testing.T) {
	a, _ := start(t, withSecondFactor(config{}))
	cookies := a.SignIn("alice")

	prompt := a.Do("GET "+page, cookies).Want(200, "Signing in as")
	wantNot(t, prompt.Body, "Cancel", "Signed in")

	a.Do("POST "+page+" "+hiddenFields(t, prompt, "logout"), testapp.Form, cookies).Want(303)
	a.SendCode("", "ok", cookies).Want(422, "session has ended")
}

func TestALinkIsShownOnlyAtItsStep(t *testing.T) {
	a, _ := startWith(t, config{}, func(o *login.Options) {
		o.Links = []login.Link{
			{Text: "Register", URL: "/r", Step: "sign_in"},
			{Text: "Enrol", URL: "/e", Step: "no_second_factor"},
			{Text: "SSO", URL: "/s"},
		}
	})

	wantNot(t, a.Do("GET "+page).Want(200, "Register", "SSO").Body, "Enrol")
	wantNot(t, a.Do("GET "+page+refresh, a.SignIn("alice")).Want(200, "SSO").Body, "Register", "Enrol")
	wantNot(t, a.Do("GET "+page+stepUp, a.SignIn("alice")).Want(200).Body, "Register", "Enrol", "SSO")
	wantNot(t, a.Do("GET "+page+stepUp, a.SignIn("single")).Want(200, "Enrol").Body, "Register", "SSO")

	_, err := login.New(a.Manager, login.Options{Links: []login.Link{{Text: "A", URL: "/a", Step: "signin"}}})
	if err == nil || !strings.Contains(err.Error(), "Links[0].Step") {
		t.Errorf("a misspelt step: %v", err)
	}
}

func TestAFormFromBeforeASignOutIsRefused(t *testing.T) {
	a, users := start(t, config{})
	const secret = "&identifier=alice&password=right"
	send := func(form, cookies string) testapp.Response {
		return a.Do("POST "+page+" "+form+secret, testapp.Form, cookies)
	}

	cookies := "Cookie: "
	for range 3 {
		shown := a.Do("GET "+page, cookies).Want(200)
		cookies = shown.Keep(cookies)
		form := hiddenFields(t, shown, "password")

		// The form works, and goes on working in a second tab.
		cookies = send(form, cookies).Want(303).Keep(cookies)
		cookies = send(form, cookies).Want(303).Keep(cookies)
		sudoForm := hiddenFields(t, a.Do("GET "+page+refresh, cookies), "password")

		cookies = a.Do("POST /logout", cookies).Want(200).Keep(cookies)
		users.Checks.Store(0)
		for _, old := range []string{form, sudoForm} {
			res := send(old, cookies).Want(422, "You signed out")
			wantNot(t, res.Body, "alice")
			a.Do("GET /active", res.Keep(cookies)).Want(401)
		}
		wantChecks(t, users, 0)
	}

	// A client that sends only the documented fields is not affected.
	send("method=password", cookies).Want(303)
}

func TestARendersActionIsRefusedAfterASignOut(t *testing.T) {
	a, _ := startWith(t, config{}, func(o *login.Options) {
		o.Render = func(w io.Writer, _ *http.Request, p login.Page) error {
			_, err := io.WriteString(w, p.Action)
			return err
		}
	})

	shown := a.Do("GET " + page).Want(200)
	cookies := shown.Keep("")
	cookies = a.SendPassword(shown.Body, "alice", "right", cookies).Want(303).Keep(cookies)
	cookies = a.Do("POST /logout", cookies).Want(200).Keep(cookies)

	again := a.SendPassword(shown.Body, "alice", "right", cookies).Want(422)
	a.SendPassword(again.Body, "alice", "right", cookies).Want(303)
}

func TestALinkCannotAddFieldsToTheForm(t *testing.T) {
	a, _ := start(t, config{})
	res := a.Do("GET " + page + "?method=logout&remember=on&identifier=mallory&epoch=x&return_to=/a")
	if got := hiddenFields(t, res, "password"); got != "epoch=0&method=password&return_to=%2Fa" {
		t.Errorf("the hidden fields are %s", got)
	}
}

func TestThePageSaysWhenCookiesAreBlocked(t *testing.T) {
	for _, cfg := range []config{{}, withSecondFactor(config{})} {
		a, _ := start(t, cfg)
		res := a.SendPassword("?return_to=/x", "alice", "right").Want(303)
		next := "GET " + res.Header.Get("Location")

		a.Do(next).Want(200, "Allow cookies", `name="password"`)

		// Going back to that URL after a sign-out is no sign of trouble.
		signedOut := a.Do("POST /logout", a.SignIn("bob")).Keep("")
		wantNot(t, a.Do(next, signedOut).Want(200).Body, "Allow cookies")

		if kept := a.Do(next, res.Keep("")); cfg.SecondFactorWithin == 0 {
			kept.Want(303).WantHeader("Location", "/x")
		} else {
			kept.Want(200, "totp_code")
		}
	}
}

func TestThePageSaysWhenOnlyTheSessionCookieIsDropped(t *testing.T) {
	inBubble(t, config{CookieDomain: "other.example"}, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		form := a.OpenForm("", "")
		next := "GET " + a.SendPassword("", "alice", "right", form).Want(303).Header.Get("Location")
		a.Do(next, form).Want(200, "Allow cookies")

		time.Sleep(2 * time.Minute)
		wantNot(t, a.Do(next, form).Want(200).Body, "Allow cookies")
	})
}

func TestAnOutageShowsAPageFromWhichToTryAgain(t *testing.T) {
	st := &switchable{ValueStore: memstore.New()}
	a, _ := start(t, config{Store: st})
	cookies := a.SignIn("alice")

	st.down = true
	a.Do("GET "+page+refresh+"&return_to=/x", cookies, testapp.Navigation).
		Want(503, "not possible right now", `refresh=true&amp;return_to=%2Fx">Try again`).WantHeader("Retry-After", "1")
	a.SendPassword(refresh, "alice", "right", cookies).Want(503, `name="password"`, `value="alice"`, "Confirm", "Cancel")
	a.SendCode(stepUp, "ok", cookies).Want(503, `name="totp_code"`)
	a.Do("POST "+page+" method=logout", testapp.Form, testapp.Navigation, cookies).Want(503, "still signed in", `value="logout"`)
	a.Do("GET "+page, cookies).Want(503, `"session_store_unavailable"`)
}

// switchable is a store that cannot find or change sessions while down is set.
type switchable struct {
	store.ValueStore
	down bool
}

func (s *switchable) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	if s.down {
		return nil, io.ErrUnexpectedEOF
	}
	return s.ValueStore.Find(ctx, q)
}

func (s *switchable) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	if s.down {
		return store.Result{}, io.ErrUnexpectedEOF
	}
	return s.ValueStore.Apply(ctx, c)
}

func TestRememberMeCountsInASecondTab(t *testing.T) {
	const month = 30 * 24 * time.Hour
	remembering := config{
		TransientCookie: true,
		Lifetime: func(r *http.Request, _ store.Identity, usual middleware.Lifetime) middleware.Lifetime {
			if r.PostFormValue("remember") == "" {
				return usual
			}
			return middleware.Lifetime{Lifespan: month}
		},
	}

	for _, cfg := range []config{remembering, withSecondFactor(remembering)} {
		a, _ := start(t, cfg)
		cookies := a.SignIn("alice")
		cookies = a.Do("POST "+page+" "+rightForm+"&remember=on", testapp.Form, cookies).Want(303).Keep(cookies)

		// Neither a code nor a sudo prompt has the box, and neither takes the lifetime away.
		cookies = a.SendCode(stepUp, "ok", cookies).Want(303).Keep(cookies)
		res := a.SendPassword(refresh, "", "right", cookies).Want(303)

		if left := time.Until(wantAlicesSessions(t, a, 1)[0].ExpiresAt); left < month-time.Minute {
			t.Errorf("the session lasts for %v", left)
		}
		if set := res.Header.Get("Set-Cookie"); !strings.Contains(set, "Max-Age=259") {
			t.Errorf("the session's cookie is %q", set)
		}
	}
}

func TestWhatPeopleType(t *testing.T) {
	var got string
	a, _ := startWith(t, config{}, func(o *login.Options) {
		o.Password = func(_ context.Context, identifier, password string) (store.Identity, error) {
			got = identifier + "|" + password
			return store.Identity{ID: "alice"}, nil
		}
		o.Code = func(_ context.Context, _ store.Identity, _, code string) error {
			got = code
			return nil
		}
	})

	const password = " ٢\u200bｐ\u200b"
	for typed, want := range map[string]string{
		"a@b.org\u200b":                          "a@b.org",
		"\ufeff \u202aa@b.org\u202c\u00a0\u2060": "a@b.org",
		"\u3164a@b.org\u00ad\u034f\ufe0f\u2800":  "a@b.org",
		"می\u200cخواهم\u200f":                    "می\u200cخواهم",
		"i\u2764\ufe0f\u200b":                    "i\u2764\ufe0f",
		"user٢":                                  "user٢",
	} {
		a.SendPassword("", typed, password).Want(303)
		if got != want+"|"+password {
			t.Errorf("%+q reached Password as %+q", typed, got)
		}
	}

	for _, typed := range []string{"٢٠٤٨١٦", "۲۰۴ ۸۱۶", "२०४८१६", "２０４－８１６", "\u200f๒๐๔๘๑๖\u200b", "𝟤𝟢𝟦𝟪𝟣𝟨"} {
		a.SendCode(stepUp, typed, a.SignIn("alice")).Want(303)
		if got != "204816" {
			t.Errorf("%+q reached Code as %+q", typed, got)
		}
	}

	a.SendRecoveryCode(stepUp, "ａＢ٣-x", a.SignIn("alice")).Want(303)
	if got != "aB3x" {
		t.Errorf("a recovery code reached Code as %+q", got)
	}
}

func TestHTMXIsShownFailuresAndSentOn(t *testing.T) {
	a, _ := start(t, config{})
	const htmx = "Hx-Request: true"
	cookies := a.OpenForm("", "")

	a.SendPassword("", "alice", "wrong", htmx, cookies).Want(200, "is wrong", `action="`+page+"?").WantHeader("Hx-Retarget", "body")
	res := a.SendPassword("?return_to=/x", "alice", "right", htmx, cookies).Want(200).WantHeader("Hx-Redirect", "/x")
	a.Do("GET "+page+"?return_to=/y", htmx, res.Keep(cookies)).Want(200).WantHeader("Hx-Redirect", "/y")
}
