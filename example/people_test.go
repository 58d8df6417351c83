package main

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

func (v *visitor) twice() *visitor {
	v.losesResponse = true
	return v
}

// press submits the form with this action.
func (v *visitor) press(action string) *visitor {
	v.t.Helper()
	_, fields := v.form(`action="` + action + `"`)
	return v.do("POST", action, fields.Encode())
}

func totpCode(t *testing.T, secret string, ahead time.Duration) string {
	code, err := totp.GenerateCode(secret, time.Now().Add(ahead))
	must(t, err)
	return code
}

func TestEveryFormSurvivesADoubleClick(t *testing.T) {
	t.Parallel()
	s := start(t)
	const email = "new@example.org"
	v := browser(t, s).get("/register").twice().submit("password", newPassword, "identifier", email).want(200, "Your account")
	secret := v.get("/settings/factors").find(`id="secret">(\w+)`)
	first := v.twice().submit("totp_code", totpCode(t, secret, 0)).want(200, "Your recovery codes").find(`<code>(\w+)`)

	other := browser(t, s).twice().signIn(email, newPassword).want(200, "Your account")
	other.get("/billing").twice().submit("lookup_secret", first).want(200, "<h1>Billing")
	other.get("/self-service/login/browser?refresh=true&aal=aal2&return_to=/billing").
		twice().submit("totp_code", totpCode(t, secret, 30*time.Second)).want(200, "<h1>Billing")
	other.get("/self-service/login/browser?refresh=true&return_to=/billing").twice().submit("password", newPassword).want(200, "<h1>Billing")

	shown := v.get("/settings/factors").twice().press("/settings/factors/codes").find(`<code>(\w+)`)
	spaced := " " + strings.ToUpper(shown[:4]) + " " + shown[4:8] + "-" + shown[8:]
	browser(t, s).signIn(email, newPassword).get("/billing").submit("lookup_secret", spaced).want(200, "<h1>Billing")
	browser(t, s).signIn(email, newPassword)

	v.get("/settings/sessions").twice().press(v.find(`action="([^"]*/revoke)"`)).want(200, "The session has ended")
	v.twice().press("/settings/sessions/revoke-others").want(200, "other sessions have ended")
	v.get("/settings/password").twice().submit("password", demoPassword).want(200, "has been changed")
	v.get("/settings/factors/remove").twice().press("/settings/factors/remove").want(200, "Your session has ended")
	v.submit("password", demoPassword, "identifier", email).want(200, "none yet")
	v.twice().do("POST", "/logout", "").want(200, "You have logged out")
}

func TestTheQRCodeOutlastsSudoMode(t *testing.T) {
	t.Parallel()
	s := start(t, "-privileged-max-age", sudoFor.String())
	v := browser(t, s).get("/register").submit("password", newPassword, "identifier", "new@example.org")
	secret := v.get("/settings/factors").find(`id="secret">(\w+)`)
	v.submit("totp_code", "a mistake").want(401, "is wrong") // the form is now shown at its action's URL
	time.Sleep(sudoFor)
	v.submit("totp_code", totpCode(t, secret, 0)).want(200, "Confirm it’s you").want(200, "was not saved").submit("password", newPassword).want(200, secret)
	v.submit("totp_code", totpCode(t, secret, 0)).want(200, "Your recovery codes")
}

func TestASecondTabSignsInWhoeverItNames(t *testing.T) {
	t.Parallel()
	s := start(t)
	browser(t, s).get("/register").submit("password", newPassword, "identifier", "new@example.org")
	first := browser(t, s).get("/account")
	second := *first
	first.submit("password", demoPassword, "identifier", demoEmail).want(200, demoEmail)
	second.submit("password", "wrong", "identifier", "new@example.org").want(422, "is wrong")
	second.submit("password", newPassword).want(200, "<strong>new@example.org")
}

func TestAStrangerCannotLockTheOwnerOut(t *testing.T) {
	t.Parallel()
	s := start(t)
	owner := browser(t, s).signIn(demoEmail, demoPassword).do("POST", "/logout", "")
	for range 8 {
		browser(t, s).signIn(demoEmail, "guess").want(422, "is wrong")
	}
	owner.signIn(demoEmail, demoPassword).want(200, "Your account")
	browser(t, s).signIn(demoEmail, "guess").want(429, "too many")
}

func TestRememberMe(t *testing.T) {
	t.Parallel()
	a := testapp.Remote(t, start(t).url)
	for box, days := range map[string]int{"": 0, "&remember=on": 30} {
		form := url.Values{"method": {"password"}, "identifier": {demoEmail}, "password": {demoPassword}}.Encode() + box
		c, err := http.ParseSetCookie(a.Do("POST "+testapp.LoginPath+" "+form, testapp.Form).Want(303).Header.Get("Set-Cookie"))
		if must(t, err); c.MaxAge != days*24*60*60 {
			t.Errorf("%q: Max-Age is %d", box, c.MaxAge)
		}
	}
}

func TestAStolenPasswordCannotChangeThePassword(t *testing.T) {
	t.Parallel()
	s := start(t)
	browser(t, s).signIn(demoEmail, demoPassword).get("/settings/key").post("/settings/password", "password=the+thief's+own").want(200, "<h1>Second factor")
	browser(t, s).signIn(demoEmail, demoPassword).want(200, "Your account")
}
