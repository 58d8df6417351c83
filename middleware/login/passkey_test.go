package login_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// A passkeyApp is an App in a bubble that takes passkeys.
type passkeyApp struct {
	*testapp.App
	keys *testapp.Keyring
}

// withPasskeys runs a test in a bubble. change may be nil.
func withPasskeys(t *testing.T, cfg config, change func(*login.Options), test func(*testing.T, passkeyApp)) {
	synctest.Test(t, func(t *testing.T) {
		keys := &testapp.Keyring{}
		opts := new(testapp.Directory).Options()
		keys.AddTo(&opts)
		if change != nil {
			change(&opts)
		}

		cfg.ClientIP = testapp.AddressHeader
		test(t, passkeyApp{App: testapp.NewInBubble(t, cfg).WithLogin(opts), keys: keys})
	})
}

// answer goes through the whole ceremony, and returns the response and the browser's new Cookie line.
func (a passkeyApp) answer(query, answer, cookies string, headers ...string) (testapp.Response, string) {
	cookies = a.OpenForm(query, cookies)
	res := a.SendPasskey(query, a.Challenge(query, cookies), answer, append(headers, cookies)...)
	return res, res.Keep(cookies)
}

func methodsOf(session *store.Session) string {
	text := session.AAL.String() + ":"
	for _, method := range session.Methods {
		text += " " + method.Name + "/" + method.AAL.String()
	}
	return text
}

func TestWhatAPasskeyIsWorth(t *testing.T) {
	for name, c := range map[string]struct {
		first, query, answer string // first is the query of /login, if there is a session
		want                 string // the session's methods, or the message of a refusal
	}{
		"sign-in":                    {"", "", "alice verified", "aal2: passkey/aal2"},
		"sign-in for aal2":           {"", stepUp, "alice verified", "aal2: passkey/aal2"},
		"unverified sign-in":         {"", "", "alice present", "did not check a PIN"},
		"unverified sign-in at aal2": {"", stepUp, "alice present", "did not check a PIN"},
		"sudo":                       {"method=password", refresh, "alice verified", "aal2: password/aal1 passkey/aal2"},
		"unverified sudo":            {"method=password", refresh, "alice present", "did not check a PIN"},
		"step-up":                    {"method=password", stepUp, "alice verified", "aal2: password/aal1 passkey/aal2"},
		"unverified step-up":         {"method=code", stepUp, "alice present", "aal2: code/aal1 webauthn/aal2"},
		"one key twice":              {"method=passkey", stepUp, "alice present", "did not check a PIN"},
		"one key twice for sudo":     {"method=passkey&level=aal2", strictSudo, "alice present", "did not check a PIN"},
		"another user at sudo":       {"method=password", refresh, "bob verified", "not accepted"},
		"another user at a step-up":  {"method=password", stepUp, "bob present", "not accepted"},
		"forged":                     {"", "", "alice forged", "not accepted"},
	} {
		t.Run(name, func(t *testing.T) {
			withPasskeys(t, config{}, nil, func(t *testing.T, a passkeyApp) {
				var cookies string
				if c.first != "" {
					cookies = a.Do("POST /login?id=alice&" + c.first).Keep("")
				}
				res, after := a.answer(c.query, c.answer, cookies)

				if !strings.HasPrefix(c.want, "aal") {
					res.Want(422, c.want)
					wantNot(t, a.Do("GET /public", after).Body, "bob")
					wantNot(t, strings.Join(res.Header["Set-Cookie"], " "), "ory_kratos_session")
					return
				}

				res.Want(303)
				if got := methodsOf(wantAlicesSessions(t, a.App, 1)[0]); got != c.want {
					t.Errorf("the session has %q, want %q", got, c.want)
				}
			})
		})
	}
}

func TestAPasskeyCompletesAPendingLogin(t *testing.T) {
	onlyPasskey := func(o *login.Options) {
		o.Account = func(_ context.Context, id store.Identity) (login.Account, error) {
			return login.Account{Identifier: id.ID, Passkey: true}, nil
		}
	}

	withPasskeys(t, withSecondFactor(config{}), onlyPasskey, func(t *testing.T, a passkeyApp) {
		pending := a.SignIn("alice")
		a.Do("GET "+page, pending).Want(200, "finish signing in", "passkey_login")

		_, pending = a.answer("", "bob verified", pending)
		a.Do("GET /active", pending).Want(403)

		_, signedIn := a.answer("", "alice present", pending)
		a.Do("GET /aal2", signedIn).Want(200, "alice")

		_, signedIn = a.answer("", "alice verified", "")
		a.Do("GET /aal2", signedIn).Want(200, "alice")
		wantAlicesSessions(t, a.App, 2)
	})
}

func TestWherePasskeysAreNotOffered(t *testing.T) {
	withPasskeys(t, config{}, nil, func(t *testing.T, a passkeyApp) {
		for _, c := range []struct{ user, query string }{{"single", refresh}, {"single", stepUp}, {"alice", "?aal=aal3"}} {
			cookies := a.SignIn(c.user)
			wantNot(t, a.Do("GET "+page+c.query, cookies).Want(200).Body, `value="passkey"`)
			a.PostLogin(c.query, []string{"method", "passkey"}, cookies).Want(400, "login_not_offered")
		}

		// A challenge from one prompt is no way round that at another.
		cookies := a.OpenForm(stepUp, a.SignIn("alice"))
		a.SendPasskey("?aal=aal3", a.Challenge(stepUp, cookies), "alice verified", cookies).Want(422, "cannot be used")
	})
}

func TestAChallengeIsTiedToItsBrowserSessionAndTime(t *testing.T) {
	withPasskeys(t, config{}, nil, func(t *testing.T, a passkeyApp) {
		browser := a.OpenForm("", "")
		state := a.Challenge("", browser)
		wantNot(t, state, "anyone")
		a.PostLogin("", []string{"method", "passkey"}, browser, testapp.CrossSite).Want(403)

		signedIn := a.Do("POST /login?id=alice", browser).Keep(browser)
		promptState := a.Challenge(refresh, signedIn)
		otherSession := a.Do("POST /login?id=alice", browser).Keep(browser)

		for _, c := range []struct{ query, state, cookies string }{
			{"", state, "Cookie: "},
			{"", state, a.OpenForm("", "")},
			{"", "", browser},
			{"", state[:len(state)-2], browser},
			{"", strings.Repeat("A", 30_000), browser},
			{refresh, state, signedIn},
			{"", promptState, browser},
			{refresh, promptState, otherSession},
		} {
			a.SendPasskey(c.query, c.state, "alice verified", c.cookies).Want(422, "has expired")
		}
		flow := startNativeFlow(a.App)
		flow.update(a.App, `{"method":"passkey","passkey_login":"alice verified","passkey_state":"`+state+`"}`, browser).Want(400, "has expired")

		// Showing the page again, and other challenges, leave this one alive.
		time.Sleep(5*time.Minute - time.Second)
		browser = a.OpenForm("", browser)
		late := a.Challenge("", browser)
		a.SendPasskey("", state, "alice verified", browser).Want(303)
		a.SendPasskey("", state, "alice verified", a.OpenForm("", browser)).Want(422, "has expired")

		time.Sleep(5 * time.Minute)
		a.SendPasskey("", late, "alice verified", browser).Want(422, "has expired")
		if a.keys.Finishes.Load() != 1 {
			t.Errorf("Finish ran %d times", a.keys.Finishes.Load())
		}
	})
}

func TestAPasskeyInANativeFlow(t *testing.T) {
	withPasskeys(t, config{}, nil, func(_ *testing.T, a passkeyApp) {
		a.Do("POST "+testapp.LoginAPI+` {"method":"passkey"}`, testapp.JSON).Want(400, "needs a flow")

		flow := startNativeFlow(a.App)
		begun := flow.update(a.App, `{"method":"passkey"}`).Want(200, `"options":{"challenge":"anyone"}`).WantHeader("Set-Cookie", "")
		answer := `{"method":"passkey","passkey_login":"alice verified","passkey_state":"` + testapp.Decode[struct{ State string }](begun).State + `"}`

		startNativeFlow(a.App).update(a.App, answer).Want(400, "has expired")
		a.Do("GET /aal2", flow.update(a.App, answer).TokenLine()).Want(200, "alice")
	})
}

func TestBeginningWritesNothingAndCallsNoBefore(t *testing.T) {
	full := &valueSpy{ValueStore: memstore.New()}
	refusing := func(o *login.Options) {
		o.Before = func(*http.Request) error { return login.Problem("Solve the puzzle.") }
	}

	withPasskeys(t, config{Store: full}, refusing, func(t *testing.T, a passkeyApp) {
		browser := a.OpenForm("", "")
		state := a.Challenge("", browser, "From: 203.0.113.1")
		a.Challenge(refresh, a.CookieUser("alice").Auth)
		if full.allowed.Load() != 0 {
			t.Errorf("%d writes were tried", -full.allowed.Load())
		}

		full.allowed.Store(100)
		a.SendPasskey("", state, "alice verified", browser).Want(422, "Solve the puzzle")
	})
}

func TestTheLimitsOnAPasskeysInput(t *testing.T) {
	var log bytes.Buffer
	options, state, beginErr := []byte("{}"), bytes.Repeat([]byte{0xff}, 16<<10), error(nil)
	var finished [][]byte

	large := func(o *login.Options) {
		o.Passkeys.Begin = func(context.Context, *store.Identity) ([]byte, []byte, error) { return options, state, beginErr }
		o.Passkeys.Finish = func(_ context.Context, _ *store.Identity, state, answer []byte) (store.Identity, bool, error) {
			finished = append(finished, state, answer)
			return store.Identity{ID: "alice"}, true, nil
		}
	}

	withPasskeys(t, config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, large, func(t *testing.T, a passkeyApp) {
		browser := a.OpenForm("", "")
		sealed := a.Challenge("", browser)

		longest := strings.Repeat("a", 16<<10)
		a.SendPasskey("", sealed, longest+"a", browser).Want(422, "not accepted")
		a.SendPasskey("", sealed, longest, browser).Want(303)
		if len(finished) != 2 || !bytes.Equal(finished[0], state) || string(finished[1]) != longest {
			t.Errorf("Finish got %d arguments, or not those that were sent", len(finished))
		}

		wantLogged := func(text string) {
			time.Sleep(time.Minute)
			a.PostLogin("", []string{"method", "passkey"}, browser).Want(503)
			if !strings.Contains(log.String(), text) {
				t.Errorf("the log lacks %q: %s", text, &log)
			}
		}
		state = append(state, 0)
		wantLogged("16385 bytes")
		options = []byte("{")
		wantLogged("not JSON")
		beginErr = errors.New("no keys today")
		wantLogged("Passkeys.Begin: no keys today")
	})
}

func TestWrongPasskeysCountOnlyTowardTheAddress(t *testing.T) {
	const guesser = "From: 203.0.113.1"
	low := func(o *login.Options) { o.WrongPerAddress = 20 }

	withPasskeys(t, config{}, low, func(_ *testing.T, a passkeyApp) {
		browser := a.OpenForm("", "")
		state := a.Challenge("", browser)
		for range 20 {
			a.SendPasskey("", state, "outage", browser, guesser).Want(503)
			a.SendPasskey("", state, "alice forged", browser, guesser).Want(422)
		}
		a.SendPasskey("", state, "alice verified", browser, guesser).Want(429)
		a.SendPassword("", "bob", "right", guesser).Want(429)

		// Neither the account nor the challenge has been used up, and a signed-in user is not limited.
		a.SendPassword("", "alice", "right").Want(303)
		signedIn := a.SendPasskey("", state, "alice verified", browser).Want(303).Keep(browser)
		res, _ := a.answer(refresh, "alice verified", signedIn, guesser)
		res.Want(303)
	})
}

func TestRevokeAllOutdatesAChallenge(t *testing.T) {
	withPasskeys(t, config{}, nil, func(t *testing.T, a passkeyApp) {
		kept := a.CookieUser("alice")
		revokeAll := func() {
			if _, err := a.RevokeAll(t.Context(), "alice", kept.ID); err != nil {
				t.Error(err)
			}
			time.Sleep(time.Millisecond)
		}

		for query, cookies := range map[string]string{"": "", refresh: kept.Auth} {
			cookies = a.OpenForm(query, cookies)
			state := a.Challenge(query, cookies)
			revokeAll()
			a.SendPasskey(query, state, "alice verified", cookies).Want(422, "has expired")

			a.keys.During = revokeAll
			res, _ := a.answer(query, "alice verified", cookies)
			res.Want(422, "has expired")
			a.keys.During = nil
		}

		if got := methodsOf(wantAlicesSessions(t, a.App, 1)[0]); got != "aal1: password/aal1" {
			t.Errorf("the session has %q", got)
		}
		res, _ := a.answer("", "alice verified", "")
		res.Want(303)
	})
}

// The session ends while the key is being checked, so the key is all that the user has given.
func TestAnUnverifiedKeyCannotStartASession(t *testing.T) {
	withPasskeys(t, config{}, nil, func(t *testing.T, a passkeyApp) {
		alice := a.CookieUser("alice")
		a.keys.During = func() { a.Do("POST /logout", alice.Auth).Want(200) }

		res, _ := a.answer(stepUp, "alice present", alice.Auth)
		res.Want(422, "has ended")
		wantAlicesSessions(t, a.App, 0)
	})
}
