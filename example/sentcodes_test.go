package main

import (
	"regexp"
	"testing"
	"testing/synctest"
	"time"
)

// lastCode returns the code that the site has printed most recently.
func (s site) lastCode(t *testing.T) string {
	t.Helper()
	synctest.Wait()

	printed := regexp.MustCompile(`to=`+demoEmail+` code=(\d{8})`).FindAllStringSubmatch(s.log.String(), -1)
	if len(printed) == 0 {
		t.Fatalf("no code is in the log: %s", s.log)
	}
	return printed[len(printed)-1][1]
}

func TestResettingAForgottenPassword(t *testing.T) {
	inBubble(t, func(t *testing.T, s site) {
		thief := browser(t, s).signIn(demoEmail, demoPassword)
		for range 8 {
			browser(t, s).signIn(demoEmail, "guess").want(422, "is wrong")
		}

		v := browser(t, s).get("/settings/key")
		for range 2 {
			v.get(v.find(`href="(/forgot[^"]*)"`)).want(200, "choose a new password").want(200, "prints the code to its log")
		}
		v.twice().submitForm(`id="send_code"`, "identifier", demoEmail).want(200, "on its way")
		v.twice().submit("code", s.lastCode(t)).want(200, "<h1>Second factor")
		v.submit("lookup_secret", s.codes[0]).want(200, "<h1>Change password")
		v.submit("password", "short").want(400, "at least 8")
		v.submit("password", newPassword).want(200, "has been changed").want(200, "<h1>SSH key")

		thief.get("/account").want(200, "<h1>Sign in")
		browser(t, s).signIn(demoEmail, demoPassword).want(422, "is wrong")
		browser(t, s).signIn(demoEmail, newPassword).want(200, "Your account")
	})
}

func TestWhatEndsTheTrustInABrowser(t *testing.T) {
	const skipped = "Skipped the second factor"

	for name, end := range map[string]func(owner *visitor){
		"a new password": func(v *visitor) { v.get("/settings/password").submit("password", demoPassword) },
		"everywhere else": func(v *visitor) {
			v.get("/settings/sessions").press("/settings/sessions/revoke-others")
		},
		"one session": func(v *visitor) { v.get("/settings/sessions").press(v.find(`action="([^"]*/revoke)"`)) },
		"new codes":   func(v *visitor) { v.get("/settings/factors").press("/settings/factors/codes") },
		"no factor":   func(v *visitor) { v.get("/settings/factors/remove").press("/settings/factors/remove") },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, s site) {
				trusted := browser(t, s).signIn(demoEmail, demoPassword).get("/billing")
				trusted.submit("lookup_secret", s.codes[0], "trust", "on").want(200, "<h1>Billing")
				trusted.get("/settings/sessions").lacks(skipped).do("POST", "/logout", "")

				time.Sleep(24 * time.Hour)
				trusted.signIn(demoEmail, demoPassword).get("/billing").want(200, "<h1>Billing")
				trusted.get("/settings/password").want(200, "<h1>Second factor")

				owner := browser(t, s).signIn(demoEmail, demoPassword).get("/billing").submit("lookup_secret", s.codes[1])
				owner.get("/settings/sessions").want(200, skipped)
				end(owner)

				trusted.signIn(demoEmail, demoPassword).get("/billing").want(200, "econd factor").lacks("<h1>Billing")
			})
		})
	}
}
