package main

import (
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
)

const (
	newEmail       = "new@example.org"
	defaultSudoFor = 15 * time.Minute
)

func (v *visitor) lacks(text string) *visitor {
	v.t.Helper()
	if strings.Contains(v.body, text) {
		v.t.Fatalf("%s has %q:\n%s", v.at, text, v.body)
	}
	return v
}

// tab returns another tab of the same browser, which shows the same page.
func (v *visitor) tab() *visitor {
	return new(*v)
}

func registered(t *testing.T, s site) *visitor {
	return browser(t, s).get("/register").submit("password", newPassword, "identifier", newEmail).want(200, newEmail)
}

// demoAtAAL2 signs the demo user in, with a recovery code.
func demoAtAAL2(t *testing.T, s site, code string) *visitor {
	return browser(t, s).signIn(demoEmail, demoPassword).get("/billing").submit("lookup_secret", code).want(200, "<h1>Billing")
}

func TestAStaleFormChangesNoOtherAccount(t *testing.T) {
	t.Parallel()
	s := start(t)
	const refused = "<h1>Nothing was changed"

	browser(t, s).signIn(demoEmail, demoPassword)
	v := demoAtAAL2(t, s, s.codes[0])
	password := v.tab().get("/settings/password")
	key := v.tab().get("/settings/key")
	sessions := v.tab().get("/settings/sessions")
	factors := v.tab().get("/settings/factors")
	remove := v.tab().get("/settings/factors/remove")

	elsewhere := registered(t, s)
	v.do("POST", "/logout", "").signIn(newEmail, newPassword)

	password.tab().submit("password", "the first user's").want(409, refused)
	key.submit("key", publicKey).want(409, refused)
	sessions.tab().press(sessions.find(`action="([^"]*/revoke)"`)).want(409, refused)
	sessions.press("/settings/sessions/revoke-others").want(409, refused)
	factors.tab().submit("totp_code", "123456").want(409, refused)
	factors.press("/settings/factors/codes").want(409, refused)
	remove.press("/settings/factors/remove").want(409, refused)

	elsewhere.get("/settings/key").want(200, "<h1>SSH key").lacks(publicKey)
	browser(t, s).signIn(newEmail, newPassword).want(200, "Your account")

	// The form works again once its own user is back.
	v.do("POST", "/logout", "").signIn(demoEmail, demoPassword).get("/billing").submit("lookup_secret", s.codes[1])
	password.submit("password", newPassword).want(200, "has been changed")
}

func TestAPasswordAloneEndsNoOtherSession(t *testing.T) {
	t.Parallel()
	s := start(t)
	owner := demoAtAAL2(t, s, s.codes[0])

	thief := browser(t, s).signIn(demoEmail, demoPassword).get("/settings/sessions")
	id := thief.find(`action="/settings/sessions/([^"]*)/revoke"`)
	thief.tab().press("/settings/sessions/"+id+"/revoke").want(200, "<h1>Second factor")
	thief.press("/settings/sessions/revoke-others").want(200, "<h1>Second factor")

	client := apiClient(t, s, "")
	client.get("/account").obey(passwordJSON(demoPassword))
	for _, request := range []string{"DELETE /sessions", "DELETE /sessions/" + id, "POST /settings/sessions/revoke-others"} {
		method, path, _ := strings.Cut(request, " ")
		client.do(method, path, "").want(403, "session_aal2_required")
	}
	owner.get("/billing").want(200, "<h1>Billing")

	client.obey(lookupJSON(s.codes[1]))
	client.do("DELETE", "/sessions", "").want(200, `"count":2`)
}

func TestAReloadLeavesTheNewRecoveryCodes(t *testing.T) {
	inBubble(t, func(t *testing.T, s site) {
		other := demoAtAAL2(t, s, s.codes[0])
		form := demoAtAAL2(t, s, s.codes[1]).get("/settings/factors")
		code := form.tab().press("/settings/factors/codes").find(`<code>(\w+)`)
		other.get("/account").want(200, "<h1>Sign in")

		form.tab().press("/settings/factors/codes").want(200, code)
		time.Sleep(repeatWindow)
		form.press("/settings/factors/codes").want(409, "still good").lacks(code)
		demoAtAAL2(t, s, code)

		// The page that says so has a form for the current codes.
		form.press("/settings/factors/codes").want(200, "Your recovery codes").lacks(code)
	})
}

func TestTheLastRecoveryCodeLeavesTheFactor(t *testing.T) {
	t.Parallel()
	s := start(t)
	const warning = "last recovery code"

	v := browser(t, s).signIn(demoEmail, demoPassword)
	for _, code := range s.codes {
		v.lacks(warning).get("/self-service/login/browser?refresh=true&aal=aal2&return_to=/billing").submit("lookup_secret", code)
	}
	v.want(200, warning).get("/account").want(200, warning).want(200, "set up")

	browser(t, s).signIn(demoEmail, demoPassword).get("/settings/password").
		want(200, "<h1>Second factor").submit("lookup_secret", s.codes[0]).want(422, "has been used")

	v.get("/settings/factors").press("/settings/factors/codes").want(200, "Your recovery codes")
	v.get("/account").lacks(warning)
}

func TestRemovingTheFactorsIsConfirmedAndLeavesNoSessionAtAAL2(t *testing.T) {
	t.Parallel()
	s := start(t)
	other := demoAtAAL2(t, s, s.codes[0])

	v := demoAtAAL2(t, s, s.codes[1]).get("/settings/factors").lacks(`action="/settings/factors/remove"`)
	v.get(v.find(`id="ask-to-remove" href="(.*?)"`)).want(200, "Remove your second factors?")
	other.get("/account").want(200, "set up")

	v.press("/settings/factors/remove").want(200, "have been removed").want(200, "<h1>Sign in")
	other.get("/account").want(200, "<h1>Sign in")
	v.submit("password", demoPassword, "identifier", demoEmail).want(200, `id="level">aal1`).want(200, "none yet")
}

func TestTheSudoTimerAgreesWithTheGate(t *testing.T) {
	inBubble(t, func(t *testing.T, s site) {
		wantLeft := func(v *visitor, seconds, nextPage string) {
			t.Helper()
			v.get("/account").want(200, `data-seconds="`+seconds+`"`)
			v.get("/settings/password").want(200, "<h1>"+nextPage)
		}

		wantLeft(registered(t, s), "900", "Change password")

		v := browser(t, s).signIn(demoEmail, demoPassword)
		wantLeft(v, "0", "Second factor")
		wantLeft(v.submit("lookup_secret", s.codes[0]), "900", "Change password")

		// A password does not renew the time of a user who has a second factor.
		time.Sleep(defaultSudoFor - time.Second)
		wantLeft(v.get("/self-service/login/browser?refresh=true").submit("password", demoPassword), "1", "Change password")
		time.Sleep(time.Second)
		wantLeft(v, "0", "Second factor")
	})
}

func TestTheFormsOwnPageSaysThatItWasNotSaved(t *testing.T) {
	inBubble(t, func(t *testing.T, s site) {
		const unsaved, dropped = "was not saved", "The file that you chose was not kept"
		v := registered(t, s)

		v.get("/settings/password")
		time.Sleep(defaultSudoFor)
		v.submit("password", "too late").want(200, unsaved)
		v.tab().get("/account").lacks(unsaved)
		v.submit("password", newPassword).want(200, "<h1>Change password").want(200, unsaved).lacks(dropped)
		v.get("/settings/password").lacks(unsaved)

		v.get("/settings/key")
		time.Sleep(defaultSudoFor)
		v.upload(publicKey).want(200, dropped)
		v.submit("password", newPassword).want(200, "<h1>SSH key").want(200, dropped).want(200, `value="laptop"`)
	})
}

func TestAnOutageIsNotASignOut(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := start(t, "-redis", "redis://"+server.Addr)
	const outage, signInLink = "cannot tell right now", ">Sign in<"

	v := browser(t, s).signIn(demoEmail, demoPassword).get("/").want(200, "Log out").lacks(outage)
	v.get("/ready").want(204, "")

	server.Kill()
	v.get("/ready").want(503, "cannot be checked")
	testkit.Eventually(t, "the cache has lapsed", func() bool { return strings.Contains(v.get("/").body, outage) })
	v.want(200, "Three doors").lacks(signInLink)

	browser(t, s).get("/").want(200, signInLink).lacks(outage)
}

func TestTheListOfSessionsShowsWhatTheBrowserSaidOfItself(t *testing.T) {
	t.Parallel()
	s := start(t)
	const opera = "Mozilla/5.0 (X11; Linux x86_64) Chrome/120.0.0.0 Safari/537.36 OPR/106.0.0.0"

	testapp.Remote(t, s.url).APIPassword("", demoEmail, demoPassword, "User-Agent: "+opera+"<i>").Want(200)
	browser(t, s).signIn(demoEmail, demoPassword).get("/settings/sessions").want(200, opera+"&lt;i&gt;")
}

func TestThePageOfTheLastUserGetsNoStream(t *testing.T) {
	inBubble(t, func(t *testing.T, s site) {
		v := registered(t, s).get("/account")
		stream := v.find(`data-watch="(.*?)"`)

		v.do("POST", "/logout", "").signIn(demoEmail, demoPassword)
		v.get(stream).want(409, "Someone else")
	})
}
