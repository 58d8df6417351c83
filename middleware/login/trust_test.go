package login_test

import (
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

const trustBox = `name="trust"`

func withTrust(cfg config) config {
	cfg.TrustBrowserFor = 30 * 24 * time.Hour
	return withSecondFactor(cfg)
}

func TestTheBoxTrustsTheBrowser(t *testing.T) {
	withPasskeys(t, withTrust(config{}), withJSON, func(t *testing.T, a passkeyApp) {
		wantNot(t, a.Do("GET "+page).Want(200).Body, trustBox+" type")

		wantTrusted := func(fields []string, want bool) {
			t.Helper()
			browser := a.SignIn("alice")
			browser = a.Do("GET "+page, browser).Want(200, trustBox).Keep(browser)
			if fields[1] == "passkey" {
				fields = append(fields, "passkey_state", a.Challenge("", browser))
			}

			// The browser reads only the second response of a double click.
			a.PostLogin("", fields, browser)
			browser = a.PostLogin("", fields, browser).Keep(browser)
			browser = a.Do("POST /logout", browser).Keep(browser)

			browser = a.SendPassword("", "alice", "right", browser).Want(303).Keep(browser)
			if got := a.Do("GET /aal2", browser).Status == 200; got != want {
				t.Errorf("after %q, trusted is %v", fields[:min(6, len(fields))], got)
			}
		}

		wantTrusted([]string{"method", "totp", "totp_code", "ok1", "trust", "on"}, true)
		wantTrusted([]string{"method", "lookup_secret", "lookup_secret", "ok2", "trust", "true"}, true)
		wantTrusted([]string{"method", "passkey", "passkey_login", "alice present", "trust", "on"}, true)
		wantTrusted([]string{"method", "totp", "totp_code", "ok3"}, false)
		wantTrusted([]string{"method", "totp", "totp_code", "ok4", "trust", "False"}, false)
		wantTrusted([]string{"method", "totp", "totp_code", "wrong", "trust", "on"}, false)
		wantTrusted([]string{"method", "password", "identifier", "alice", "password", "right", "trust", "on"}, false)

		// A script may tick the box too, but a client that keeps a token gets no cookie.
		pending := a.SignIn("bob")
		res := a.Do("POST "+page+` {"method":"totp","totp_code":"ok","trust":true}`, testapp.JSON, pending).Want(200)
		if level := a.LevelAfterPassword("bob", res.Keep(pending)); level != store.AAL2 {
			t.Errorf("after a script's form, a password gives %v", level)
		}

		token := a.APIPassword("", "bob", "right", res.Keep(pending)).TokenLine()
		a.Do("GET /active", token).Want(403)
		a.Do("POST "+testapp.LoginAPI+` {"method":"totp","totp_code":"ok2","trust":true}`, testapp.JSON, token).Want(200).WantHeader("Set-Cookie", "")
	})
}

func TestThereIsNoBoxWithoutTheSetting(t *testing.T) {
	a, _ := start(t, withSecondFactor(config{}))
	pending := a.SignIn("alice")
	wantNot(t, a.Do("GET "+page, pending).Want(200, "totp_code").Body, trustBox)

	res := a.PostLogin("", []string{"method", "totp", "totp_code", "ok", "trust", "on"}, pending).Want(303)
	wantNot(t, res.Keep(pending), "sg-trust")
}

// Whoever sits at a trusted browser with the password has not shown that they have the second factor.
func TestASessionThatSkippedItsSecondFactorIsAStrangerToCodes(t *testing.T) {
	inBubble(t, withTrust(config{}), func(_ *testing.T, a *testapp.App, _ *testapp.Directory) {
		owner := a.TrustedBrowser("alice", "")
		trusted := a.TrustedBrowser("alice", "")
		time.Sleep(time.Hour)

		var skipped string
		for range 8 {
			skipped = a.Do("POST /login?id=alice", trusted).Keep(trusted)
			a.SendCode(strictSudo, "wrong", skipped).Want(422)
		}

		a.SendCode(strictSudo, "ok", a.Do("POST /login?id=alice", trusted).Keep(trusted)).Want(429)
		a.SendCode("", "ok", a.SignIn("alice")).Want(429)
		a.SendCode(strictSudo, "ok", owner).Want(303)
	})
}

// A mailbox and a trusted browser sign a user in, but are not enough for the gate in front of a new password.
func TestTrustDoesNotGetAResetPastTheSecondFactor(t *testing.T) {
	withCodes(t, withTrust(config{}), nil, func(t *testing.T, a codeApp) {
		browser := a.TrustedBrowser("alice", "")
		browser = a.OpenForm("", a.Do("POST /logout", browser).Keep(browser))
		time.Sleep(time.Hour / 2)

		a.AskForCode("", "alice", browser).Want(303)
		browser = a.EnterCode("", a.mailbox.Next(t).Code, browser).Want(303).Keep(browser)

		a.Do("GET /aal2", browser).Want(200)
		a.Do("GET /strict", browser).Want(403, "session_refresh_required")
	})
}
