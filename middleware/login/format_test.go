package login_test

import (
	"regexp"
	"testing"
	"testing/synctest"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func TestFormatVersion1Opens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		users := new(testapp.Directory)
		a, cookies := testapp.FromFixture(t, "middleware/login/testdata/format-v1.json", func(a *testapp.App) map[string]string {
			a.WithLogin(new(testapp.Directory).Options())
			form := a.OpenForm("", "")
			known := a.SendPassword("", "alice", "right", form).Want(303).Keep(form)
			for range 8 {
				a.SendPassword("", "alice", "wrong").Want(422)
				a.SendCode("?aal=aal2", "wrong", known).Want(422)
			}
			return map[string]string{"form": form, "known": known}
		})
		a.WithLogin(users.Options())

		a.SendPassword("", "alice", "right").Want(429)
		a.SendCode("?aal=aal2", "ok", cookies["known"]).Want(429)
		twin := a.SendPassword("", "alice", "right", cookies["form"]).Want(303).Keep("")
		if a.Do("GET /active", twin).Want(200, "alice"); users.Checks.Load() != 0 {
			t.Error("the receipt did not open")
		}
		a.SendPassword("?refresh=true", "alice", "right", cookies["known"]).Want(303)
	})
}

// Release 4 added pending logins, the note of RevokeAll, marks that name their identity, and more counts.
func TestFormatVersion2Opens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := withSecondFactor(config{ClientIP: testapp.AddressHeader})
		options := func() login.Options {
			opts := new(testapp.Directory).Options()
			opts.WrongPerAddress = 16
			return opts
		}

		const guesser = "From: 203.0.113.7"
		a, cookies := testapp.FromFixtureWith(t, "middleware/login/testdata/format-v2.json", cfg, func(a *testapp.App) map[string]string {
			a.WithLogin(options())
			forgotten := a.SignIn("alice")
			_, err := a.RevokeAll(t.Context(), "alice")
			testapp.Must(t, err)

			pending := a.SignIn("alice")
			signedIn := a.Reauth(a.CookieUser("bob"), "totp").Auth
			for range 8 {
				a.SendPassword("", "alice", "wrong", guesser).Want(422)
				a.SendRecoveryCode("", "wrong", pending, guesser).Want(422)
				a.SendPassword(refresh, "", "wrong", signedIn).Want(422)
				a.SendCode(strictSudo, "wrong", signedIn).Want(422)
				a.SendPassword("", "alice", "wrong").Want(422)
			}
			a.SendCode("", "wrong", pending).Want(422)
			return map[string]string{"forgotten": forgotten, "pending": pending, "signed in": signedIn}
		})
		a.WithLogin(options())

		a.SendPassword("", "carol", "right", guesser).Want(429)
		a.SendPassword("", "alice", "right", cookies["forgotten"]).Want(429)
		a.SendPassword(refresh, "", "right", cookies["signed in"]).Want(429)
		a.SendCode(strictSudo, "ok", cookies["signed in"]).Want(429)
		a.SendRecoveryCode("", "ok", cookies["pending"]).Want(429)

		a.Do("GET /active", cookies["pending"]).Want(403)
		pending := a.SendPassword("", "alice", "right", cookies["pending"]).Want(303).Keep(cookies["pending"])
		a.Do("GET /aal2", a.SendCode("", "ok", pending).Want(303).Keep(pending)).Want(200, "alice")
	})
}

// Release 4 also added the epoch cookie, and the sealed id of a browser flow.
func TestEpochsAndBrowserFlowsOfVersion1Open(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := new(testapp.Directory).Options()
		opts.JSON = true

		a, saved := testapp.FromFixtureWith(t, "middleware/login/testdata/browser-v1.json", config{}, func(a *testapp.App) map[string]string {
			a.WithLogin(opts)
			flow, cookies := startBrowserFlow(a, "?return_to=/kept", "Cookie: ")
			return map[string]string{"flow": flow.ID, "signed out": a.Do("POST /logout", cookies).Keep(cookies)}
		})
		a.WithLogin(opts)

		a.SendPassword("?epoch=0", "alice", "right", saved["signed out"]).Want(422, "You signed out")
		browserFlow{ID: saved["flow"]}.update(a, rightPassword).Want(200, "/kept")
	})
}

// Release 4 also added the browser's id, sent codes and their counts, and the challenges of passkeys.
func TestSentCodesAndChallengesOfVersion1Open(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		mailbox := testapp.NewMailbox()
		opts := new(testapp.Directory).Options()
		mailbox.AddTo(&opts)
		new(testapp.Keyring).AddTo(&opts)

		a, saved := testapp.FromFixture(t, "middleware/login/testdata/passwordless-v1.json", func(a *testapp.App) map[string]string {
			a.WithLogin(opts)
			browser := a.AskForCode("", "alice").Keep("")
			code := mailbox.Next(t).Code
			for range 4 {
				a.EnterCode("", testapp.OtherCode(code), browser).Want(422)
			}

			guessed := a.AskForCode("", "alice").Keep("")
			guessedCode := mailbox.Next(t).Code
			for range 5 {
				a.EnterCode("", testapp.OtherCode(guessedCode), guessed).Want(422)
			}

			known := signInAndOut(a, "alice", "right")
			signedIn := a.CookieUser("alice").Auth
			withoutID := func(cookies string) string {
				return regexp.MustCompile(`__Host-sg-(browser|form)-[^;]*(; )?`).ReplaceAllString(cookies, "")
			}
			for range 8 {
				a.AskForCode("", "alice")
				a.AskForCode("", "alice", withoutID(known)).Want(303)
				a.AskForCode(refresh, "", signedIn).Want(303)
			}

			spent := a.Challenge("", browser)
			a.SendPasskey("", spent, "bob verified", browser).Want(303)
			return map[string]string{
				"browser": browser, "code": code, "guessed": guessed, "guessed code": guessedCode,
				"known": known, "signed in": signedIn, "challenge": a.Challenge("", browser), "spent challenge": spent,
			}
		})
		a.WithLogin(opts)

		a.AskForCode("", "alice").Want(429)
		a.AskForCode("", "alice", saved["known"]).Want(429)
		a.AskForCode(refresh, "", saved["signed in"]).Want(429)

		a.EnterCode("", saved["guessed code"], saved["guessed"]).Want(422, "has expired")
		a.EnterCode("", saved["code"], saved["browser"]).Want(303)

		a.SendPasskey("", saved["spent challenge"], "bob verified", saved["browser"]).Want(422, "has expired")
		a.SendPasskey("", saved["challenge"], "bob verified", saved["browser"]).Want(303)
	})
}
