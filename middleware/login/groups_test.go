package login_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/http"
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

const (
	day        = 24 * time.Hour
	strictSudo = refresh + "&aal=aal2"
)

// useUpStrangersTries sends as many wrong passwords for alice as all strangers together may in an hour.
func useUpStrangersTries(a *testapp.App) {
	for i := range 8 {
		guess(a, 8, fmt.Sprint("From: 192.0.2.", i))
	}
	a.SendPassword("", "alice", "right", "From: 198.51.100.1").Want(429)
}

// knownBrowser returns the cookies of a browser that has signed in and out.
func knownBrowser(a *testapp.App, name string) string {
	cookies := a.SignIn(name)
	return a.Do("POST /logout", cookies).Keep(cookies)
}

func TestStrangersCannotKeepASessionOutOfSudoMode(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		// These sessions began elsewhere, so the login flow knows neither client.
		browser := a.CookieUser("alice")
		client := a.TokenUser("alice")
		bob := a.CookieUser("bob")
		useUpStrangersTries(a)

		a.SendPassword(refresh, "", "right", browser.Auth).Want(303)
		a.APIPassword(refresh, "alice", "right", client.Auth).Want(200)
		a.SendPassword(refresh, "alice", "right", bob.Auth).Want(429)
	})
}

func TestSessionsHaveTheirOwnLimits(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		for range 32 {
			stolen := a.CookieUser("alice")
			for range 8 {
				a.SendPassword(refresh, "", "guess", stolen.Auth).Want(422)
			}
			a.SendPassword(refresh, "", "right", stolen.Auth).Want(429)
		}

		// All the identity's sessions have used up their 256 tries, but nobody else's.
		a.SendPassword(refresh, "", "right", a.CookieUser("alice").Auth).Want(429).WantHeader("Retry-After", "3600")
		a.SendPassword("", "alice", "right").Want(303)
	})
}

func TestAPendingLoginIsAStranger(t *testing.T) {
	inBubble(t, withSecondFactor(config{}), func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		thief := a.CookieUser("alice")
		useUpStrangersTries(a)
		a.SendPassword("", "alice", "right", thief.Auth).Want(429)
	})
}

func TestAThiefsCodesBlockNoOtherGroup(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		client := a.Reauth(a.TokenUser("alice"), "totp")
		thief := a.SignIn("alice")
		for range 8 {
			a.SendCode(stepUp, "guess", thief).Want(422)
		}
		a.SendCode(stepUp, "ok1", a.SignIn("alice")).Want(429)

		a.APICode(strictSudo, "ok2", client.Auth).Want(200)
		a.SendRecoveryCode(stepUp, "ok3", a.SignIn("alice")).Want(303)

		// A session that began with a reset link is counted apart from those that began with a password.
		reset := a.Do("POST /login?id=alice&method=link_recovery").User()
		a.SendCode(stepUp, "ok4", reset.Auth).Want(303)
	})
}

// guessCodes sends wrong authenticator codes for alice, as fast as the limit allows.
func guessCodes(a *testapp.App, times int) {
	for sent := 0; sent < times; time.Sleep(time.Hour) {
		thief := a.CookieUser("alice")
		for range min(8, times-sent) {
			a.SendCode(stepUp, "guess", thief.Auth).Want(422)
			sent++
		}
	}
}

func TestAHundredWrongCodesInARowLockTheAuthenticator(t *testing.T) {
	waysOut := map[string]func(*testing.T, *testapp.App){
		"a recovery code": func(_ *testing.T, a *testapp.App) {
			a.SendRecoveryCode(stepUp, "ok-recovery", a.SignIn("alice")).Want(303)
		},
		"a second factor on another page": func(_ *testing.T, a *testapp.App) {
			a.Reauth(a.CookieUser("alice"), "webauthn")
		},
		"Unlock": func(t *testing.T, a *testapp.App) {
			testapp.Must(t, a.Flow.Unlock(t.Context(), "", "alice"))
		},
		"thirty days": func(*testing.T, *testapp.App) {
			time.Sleep(day)
		},
	}

	for name, wayOut := range waysOut {
		t.Run(name, func(t *testing.T) {
			var lastReason string
			cfg := config{OnEvent: func(_ context.Context, e middleware.Event) { lastReason = e.Reason }}

			inBubble(t, cfg, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
				guessCodes(a, 100)
				wantChecks(t, users, 100)

				// Neither time, nor a first factor, nor RevokeAll ends the lock.
				time.Sleep(29 * day)
				_, err := a.RevokeAll(t.Context(), "alice")
				testapp.Must(t, err)

				a.SendCode(stepUp, "ok1", a.SignIn("alice")).Want(429, "locked", "recovery code")
				a.APICode(stepUp, "ok2", a.TokenUser("alice").Auth).Want(429, `"login_locked"`)
				if lastReason != "locked" {
					t.Errorf("the last event's reason is %q", lastReason)
				}

				wayOut(t, a)
				a.SendCode(stepUp, "ok3", a.SignIn("alice")).Want(303)
			})
		})
	}
}

func TestARightCodeEndsTheRun(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		for i := range 2 {
			guessCodes(a, 99)
			a.SendCode(stepUp, fmt.Sprint("ok", i), a.SignIn("alice")).Want(303)
		}
	})
}

func TestEverySpellingOfANameSharesOneCount(t *testing.T) {
	for _, spellings := range [][]string{
		{"zo\u00eb@example.org", "zoe\u0308@example.org", "ZO\u00cb@EXAMPLE.ORG", "zoe@example.org", "ｚｏｅ＠example.org"},
		{"o\ufb03ce", "office", "of\u00adfice", "OFFICE\u200b"},
		{"straße", "STRASSE", "stra\u1e9ee"},
		{"İlker", "ilker", "ılker", "ILKER"},
		{"Søren", "soren"},
		{"ΟΔΟΣ", "οδός", "οδοσ"},
		{"user7", "user\u0667", "user\u2077"},
	} {
		inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
			for i := range 8 {
				a.SendPassword("", spellings[i%len(spellings)], "guess").Want(422)
			}
			for _, name := range spellings {
				a.SendPassword("", name, "right").Want(429)
			}
			a.SendPassword("", spellings[0]+"x", "right").Want(303)
		})
	}
}

func TestAMarkLastsNinetyDaysWhateverElseTheBrowserDoes(t *testing.T) {
	inBubble(t, config{}, func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		browser := knownBrowser(a, "alice")

		time.Sleep(89 * day)
		browser = a.SendPassword("", "mallory", "right", browser).Want(303).Keep(browser)
		useUpStrangersTries(a)
		guess(a, 1, browser)

		time.Sleep(day)
		useUpStrangersTries(a)
		a.SendPassword("", "alice", "right", browser).Want(429)
	})
}

func TestMarkKnown(t *testing.T) {
	inBubble(t, config{}, func(t *testing.T, a *testapp.App, _ *testapp.Directory) {
		a.Mux.HandleFunc("/reset", func(w http.ResponseWriter, r *http.Request) {
			if _, err := a.RevokeAll(r.Context(), "alice"); err != nil {
				t.Error(err)
			}
			if err := a.Flow.MarkKnown(w, r, "alice", "alice"); err != nil {
				t.Error(err)
			}
		})
		browser := a.Do("POST /reset").Keep("")

		thief := a.CookieUser("alice")
		for range 8 {
			a.SendCode(stepUp, "guess", thief.Auth).Want(422)
		}
		useUpStrangersTries(a)

		// The browser is known for the password, but not for codes.
		browser = a.SendPassword("", "alice", "right", browser).Want(303).Keep(browser)
		a.SendCode(stepUp, "ok", browser).Want(429)
	})
}

func TestRotatingTheSecretsForgetsNoBrowserAndSplitsNoDoubleClick(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const newSecret = "the-next-secret-of-more-than-32-bytes"
		st := memstore.New()
		users := new(testapp.Directory)
		instance := func(secrets ...string) *testapp.App {
			cfg := config{Store: st, Secrets: secrets, ClientIP: testapp.AddressHeader}
			return testapp.NewInBubble(t, cfg).WithLogin(users.Options())
		}
		before := instance(testapp.Secret, newSecret)
		after := instance(newSecret, testapp.Secret)

		for i, pair := range [][2]*testapp.App{{before, after}, {after, before}} {
			form := pair[0].OpenForm("", "")
			pair[0].SendPassword("", "alice", "right", form).Want(303)
			pair[1].SendPassword("", "alice", "right", form).Want(303)
			wantChecks(t, users, 1)
			wantAlicesSessions(t, before, i+1)
		}

		browser := knownBrowser(before, "alice")
		useUpStrangersTries(after)
		browser = after.SendPassword("", "alice", "right", browser).Want(303).Keep(browser)

		// That sign-in has renewed the mark under the new secret, so the old one can go.
		browser = after.Do("POST /logout", browser).Keep(browser)
		instance(newSecret).SendPassword("", "alice", "right", browser).Want(303)
	})
}

func TestWrongPerAddress(t *testing.T) {
	const flood = 300

	for _, c := range []struct {
		option     int
		address    string
		wantChecks int32
	}{
		{0, "203.0.113.7", 256},
		{0, "2001:db8::1", 256},
		{10, "203.0.113.7", 10},
		{10, "64:ff9b::203.0.113.7", 10},
		{-1, "203.0.113.7", flood},
		{10, "127.0.0.1", flood},
		{10, "::1", flood},
		{10, "10.1.2.3", flood},
		{10, "fd00::1", flood},
		{10, "169.254.1.1", flood},
		{10, "100.64.0.1", flood},
		{10, "", flood},
	} {
		synctest.Test(t, func(t *testing.T) {
			users := new(testapp.Directory)
			opts := users.Options()
			opts.WrongPerAddress = c.option

			spy := &valueSpy{ValueStore: memstore.New()}
			spy.allowed.Store(1 << 20)
			a := testapp.NewInBubble(t, config{Store: spy, ClientIP: testapp.AddressHeader}).WithLogin(opts)
			from := "From: " + c.address
			owner := knownBrowser(a, "alice")
			wantChecks(t, users, 1)

			for i := range flood {
				a.SendPassword("", fmt.Sprint("made-up", i), "guess", from)
			}
			wantChecks(t, users, c.wantChecks)
			if c.wantChecks == flood {
				return
			}

			spy.written = nil
			a.SendPassword("", "one-more", "guess", from, a.OpenForm("", "")).Want(429)
			if spy.written != nil {
				t.Errorf("an address over its limit wrote %v", spy.written)
			}

			// Unlock is no way round the limit, and a known browser at that address is not held to it.
			testapp.Must(t, a.Flow.Unlock(t.Context(), "alice", "alice"))
			a.SendPassword("", "alice", "right", from).Want(429)
			a.SendPassword("", "alice", "right", from, owner).Want(303)

			time.Sleep(time.Hour)
			a.SendPassword("", "bob", "right", from).Want(303)
		})
	}
}

func TestWithoutClientIPTheLogSaysThatAddressesHaveNoLimit(t *testing.T) {
	var log bytes.Buffer
	a, _ := start(t, config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	guess(a, 2)

	if n := strings.Count(log.String(), "WrongPerAddress"); n != 1 {
		t.Errorf("the log says so %d times: %s", n, &log)
	}
}

func TestASecretThatCannotBeCheckedStoresNoCount(t *testing.T) {
	spy := &valueSpy{ValueStore: memstore.New()}
	spy.allowed.Store(1000)

	inBubble(t, config{Store: spy}, func(t *testing.T, a *testapp.App, users *testapp.Directory) {
		form := a.OpenForm("", "")
		a.SendPassword("", "alice", strings.Repeat("x", 4097), form).Want(422, "is wrong")
		a.SendPassword("", strings.Repeat("x", 513), "right", form).Want(422, "is wrong")

		wantChecks(t, users, 0)
		if spy.written != nil {
			t.Errorf("they wrote %v", spy.written)
		}
	})
}

func TestAFullStoreDoesNotStopRevokeAll(t *testing.T) {
	var log bytes.Buffer
	full := &valueSpy{ValueStore: memstore.New()}
	a, _ := start(t, config{Store: full, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	alice := a.CookieUser("alice")

	if ended, err := a.RevokeAll(t.Context(), "alice"); ended != 1 || err != nil {
		t.Errorf("RevokeAll ended %d sessions; error %v", ended, err)
	}
	a.Do("GET /active", alice.Auth).Want(401)

	if tries := -full.allowed.Load(); tries != 2 || !strings.Contains(log.String(), "known browsers") {
		t.Errorf("the note was tried %d times, and the log says %s", tries, &log)
	}
}

func TestAPasswordOfAnotherUserIsWrongAtOnesOwnPrompt(t *testing.T) {
	a := testapp.New(t, config{})
	opts := new(testapp.Directory).Options()

	// The application has given mallory's session the name that alice signs in with.
	opts.Account = func(context.Context, store.Identity) (login.Account, error) {
		return login.Account{Identifier: "alice"}, nil
	}
	a.WithLogin(opts)

	a.SendPassword(refresh, "alice", "right", a.CookieUser("mallory").Auth).Want(422, "is wrong")
	wantAlicesSessions(t, a, 0)
}
