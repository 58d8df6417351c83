package login_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

const codeField = `name="code"`

// A codeApp is an App in a bubble that sends codes.
type codeApp struct {
	*testapp.App
	mailbox *testapp.Mailbox
	t       *testing.T
}

// withCodes runs a test in a bubble. change may be nil.
func withCodes(t *testing.T, cfg config, change func(*login.Options), test func(*testing.T, codeApp)) {
	synctest.Test(t, func(t *testing.T) {
		mailbox := testapp.NewMailbox()
		opts := new(testapp.Directory).Options()
		mailbox.AddTo(&opts)
		if change != nil {
			change(&opts)
		}

		cfg.ClientIP = testapp.AddressHeader
		test(t, codeApp{App: testapp.NewInBubble(t, cfg).WithLogin(opts), mailbox: mailbox, t: t})
	})
}

// ask has a code sent to a new browser, and returns that browser's Cookie line and the code.
func (a codeApp) ask(name string, headers ...string) (browser, code string) {
	a.t.Helper()
	browser = a.OpenForm("", "")
	browser = a.AskForCode("", name, append(headers, browser)...).Want(303).Keep(browser)
	return browser, a.mailbox.Next(a.t).Code
}

func (a codeApp) wantNoMail() {
	a.t.Helper()
	synctest.Wait()
	if unread := a.mailbox.Unread(); unread != 0 {
		a.t.Errorf("%d codes were sent", unread)
	}
}

func TestSigningInWithASentCode(t *testing.T) {
	noPassword := func(o *login.Options) { o.Password = nil }
	withCodes(t, config{}, noPassword, func(t *testing.T, a codeApp) {
		const query = "?return_to=%2Fx&lang=de"
		form := a.Do("GET "+page+query).Want(200, "Send me a code")
		wantNot(t, form.Body, `name="password"`, codeField)
		browser := form.Keep("")

		client := []string{browser, "From: 192.0.2.1", "Accept-Language: de", "User-Agent: Tab\tby/1"}
		a.AskForCode(query, " Alice ", client...).Want(303).WantHeader("Location", page+"?lang=de&return_to=%2Fx")

		m := a.mailbox.Next(t)
		described := fmt.Sprint(m.Identity.ID, "|", m.Step, "|", m.AcceptLanguage, "|", m.IPAddress, "|", m.UserAgent, "|", time.Until(m.ExpiresAt))
		if !regexp.MustCompile(`^\d{8}$`).MatchString(m.Code) || described != "alice|sign_in|de|192.0.2.1|Tabby/1|10m0s" {
			t.Errorf("the code is %q, for %s", m.Code, described)
		}

		// Reloads and other tabs keep the code alive, even after the phone has dropped its transient cookies.
		for range 3 {
			time.Sleep(3 * time.Minute)
			browser = a.Do("GET "+page, browser).Want(200, codeField, `value="Alice"`).Keep(browser)
		}
		browser = "Cookie: " + regexp.MustCompile(`__Host-sg-browser-[^;]*`).FindString(browser)

		typed := m.Code[:4] + " - " + m.Code[4:] + "\u200b"
		signedIn := a.EnterCode(query, typed, browser).Want(303).Keep(browser)
		a.Do("GET /active", signedIn).Want(200, "alice")

		session := wantAlicesSessions(t, a.App, 1)[0]
		if session.AAL != store.AAL1 || session.Methods[0].Name != "code" {
			t.Errorf("the session is %+v", session)
		}
		a.EnterCode("", m.Code, browser).Want(422, "has been used")
	})
}

func TestASentCodeLastsTenMinutesAndFiveTries(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		browser, code := a.ask("alice")
		time.Sleep(10 * time.Minute)
		wantNot(t, a.EnterCode("", code, browser).Want(422, "has expired").Body, codeField)

		browser, code = a.ask("alice")
		for range 4 {
			a.EnterCode("", testapp.OtherCode(code), browser).Want(422, "is wrong", codeField)
		}

		// None of these could have been the code, so none costs the last try.
		for _, typo := range []string{code[:7], code + "0", "abcdefgh", "1234\x00678", strings.Repeat("1", 5000)} {
			a.EnterCode("", typo, browser).Want(422, "eight digits. Enter those", codeField)
		}
		a.EnterCode("", "", browser).Want(422, "Enter the code")
		a.EnterCode("", code, browser).Want(303)

		browser, code = a.ask("alice")
		for range 4 {
			a.EnterCode("", testapp.OtherCode(code), browser).Want(422)
		}
		a.EnterCode("", testapp.OtherCode(code), browser).Want(422, "last try", `value="alice"`)
		a.EnterCode("", code, browser).Want(422, "has expired")

		// Using up a code is no way to get the next one sooner.
		a.AskForCode("", "alice", browser).Want(429)
	})
}

func TestASentCodeWorksOnlyWhereItWasAskedFor(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		owner, code := a.ask("alice")
		stranger, _ := a.ask("alice")

		a.EnterCode("", code).Want(422, "another browser")
		a.EnterCode("", code, a.OpenForm("", "")).Want(422, "another browser")
		a.EnterCode("", code, owner, testapp.CrossSite).Want(403)
		for range 5 {
			a.EnterCode("", code, stranger).Want(422, "is wrong")
		}
		startNativeFlow(a.App).update(a.App, `{"method":"code","code":"`+code+`"}`).Want(400, "4010008")

		a.PostLogin("", []string{"method", "code", "identifier", "bob", "code", code}, owner).Want(422, "is wrong")
		wantAlicesSessions(t, a.App, 0)
		a.PostLogin("", []string{"method", "code", "identifier", "ALICE", "code", code}, owner).Want(303)
	})
}

func TestLookupIsAskedAgainWhenTheCodeIsChecked(t *testing.T) {
	var answer store.Identity
	var answerErr error
	lookup := func(o *login.Options) {
		o.Lookup = func(context.Context, string) (store.Identity, error) { return answer, answerErr }
	}

	withCodes(t, config{}, lookup, func(_ *testing.T, a codeApp) {
		answer = store.Identity{ID: "alice"}
		browser, code := a.ask("shared")

		// An outage costs no try.
		answerErr = errors.New("down")
		for range 6 {
			a.EnterCode("", code, browser).Want(503, codeField)
		}

		answerErr = login.ErrWrong
		a.EnterCode("", code, browser).Want(422, "is wrong")
		answer, answerErr = store.Identity{ID: "bob"}, nil
		a.EnterCode("", code, browser).Want(422, "is wrong")
		answer = store.Identity{ID: "alice", State: "inactive"}
		a.EnterCode("", code, browser).Want(422, "is wrong")

		a.AskForCode("", "shared").Want(303)
		a.wantNoMail()

		answer = store.Identity{ID: "alice"}
		a.Do("GET /active", a.EnterCode("", code, browser).Want(303).Keep(browser)).Want(200, "alice")
	})
}

func TestASentCodeIsOnlyEverAFirstFactor(t *testing.T) {
	withCodes(t, withSecondFactor(config{}), withJSON, func(t *testing.T, a codeApp) {
		browser, code := a.ask("alice")
		pending := a.EnterCode("", code, browser).Want(303).Keep(browser)
		a.Do("GET /active", pending).Want(403)

		for _, query := range []string{"", stepUp, refresh, strictSudo} {
			wantNot(t, a.Do("GET "+page+query, pending).Want(200, "totp_code").Body, `value="code"`)
			a.AskForCode(query, "alice", pending).Want(422, "cannot be used")
		}
		a.Do("POST "+page+stepUp+` {"method":"code","identifier":"bob"}`, testapp.JSON).Want(401, "session_aal1_required")

		// A code from the sudo prompt does nothing at the prompt for a second factor.
		signedIn := a.OpenForm(refresh, a.SendCode("", "ok", pending).Want(303).Keep(pending))
		a.AskForCode(refresh, "", signedIn).Want(303)
		a.EnterCode(strictSudo, a.mailbox.Next(t).Code, signedIn).Want(422, "cannot be used")
		a.wantNoMail()
	})
}

func TestSudoModeWithASentCode(t *testing.T) {
	noPassword := func(o *login.Options) {
		o.Account = func(_ context.Context, id store.Identity) (login.Account, error) {
			return login.Account{Identifier: id.ID, NoPassword: true}, nil
		}
	}

	withCodes(t, config{}, noPassword, func(t *testing.T, a codeApp) {
		alice := a.CookieUser("alice")
		time.Sleep(time.Hour)
		prompt := a.Do("GET "+page+refresh, alice.Auth).Want(200, "Send me a code")
		wantNot(t, prompt.Body, `name="password"`)
		browser := prompt.Keep(alice.Auth)

		// Another user's name gets the same answer as a made-up one.
		a.AskForCode(refresh, "bob", browser).Want(422, "cannot be sent")
		a.AskForCode(refresh, "nobody", browser).Want(422, "cannot be sent")
		a.wantNoMail()

		a.PostLogin(refresh, []string{"method", "code"}, browser).Want(303).WantHeader("Location", page+"?refresh=true&return_to=%2F")
		m := a.mailbox.Next(t)
		if m.Identity.ID != "alice" || m.Step != "confirm" {
			t.Errorf("the message is for %s at %s", m.Identity.ID, m.Step)
		}

		// The code neither signs this browser in, nor confirms another of its sessions.
		withoutSession := regexp.MustCompile(`ory_kratos_session=[^;]*; `).ReplaceAllString(browser, "")
		a.EnterCode("", m.Code, withoutSession).Want(422, "has expired")
		otherSession := a.Do("POST /login?id=alice", withoutSession).Keep(withoutSession)
		a.EnterCode(refresh, m.Code, otherSession).Want(422, "has expired")

		browser = a.Do("GET "+page+refresh, browser).Want(200, codeField).Keep(browser)
		a.Do("GET /sudo", a.EnterCode(refresh, m.Code, browser).Want(303).Keep(browser)).Want(200, "alice")
		wantAlicesSessions(t, a.App, 2)

		// Lookup refuses this user, so no code is offered.
		wantNot(t, a.Do("GET "+page+refresh, a.CookieUser("nobody").Auth).Want(200).Body, "a code")
	})
}

func TestRevokeAllOutdatesASentCode(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		alice := a.CookieUser("alice")
		prompt := a.OpenForm(refresh, alice.Auth)
		a.AskForCode(refresh, "", prompt).Want(303)
		promptCode := a.mailbox.Next(t).Code
		browser, code := a.ask("alice")

		_, err := a.RevokeAll(t.Context(), "alice", alice.ID)
		testapp.Must(t, err)

		a.EnterCode("", code, browser).Want(422, "has expired")
		a.EnterCode(refresh, promptCode, prompt).Want(422, "has expired")
		wantAlicesSessions(t, a.App, 1)

		// A code from just after the call works at once.
		browser, code = a.ask("alice")
		a.EnterCode("", code, browser).Want(303)
	})
}

func TestTheNextUserOfABrowserSeesNoUnusedCode(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		browser, code := a.ask("alice")
		browser = a.SendPassword("", "alice", "right", browser).Want(303).Keep(browser)

		// The tab that waits for the code has been overtaken.
		a.PostLogin("?return_to=/x", []string{"method", "code", "identifier", "alice", "code", code}, browser).Want(303).WantHeader("Location", "/x")

		browser = a.Do("POST /logout", browser).Keep(browser)
		wantNot(t, a.Do("GET "+page, browser).Want(200).Body, codeField, "alice")
	})
}

func TestTheStoreLearnsNeitherTheCodeNorTheName(t *testing.T) {
	spy := &valueSpy{ValueStore: memstore.New()}
	spy.allowed.Store(1000)

	withCodes(t, config{Store: spy}, nil, func(t *testing.T, a codeApp) {
		_, code := a.ask("alice@example.org")
		for _, change := range spy.written {
			wantNot(t, string(change.Data), code, "alice", "YWxpY2")
		}
	})
}

func TestASentCodeSurvivesARotationOfSecrets(t *testing.T) {
	const newSecret = "a-new-secret-of-more-than-32-bytes"
	shared := memstore.New()

	withCodes(t, config{Store: shared}, nil, func(t *testing.T, a codeApp) {
		browser, code := a.ask("alice")

		opts := new(testapp.Directory).Options()
		a.mailbox.AddTo(&opts)
		rotated := testapp.NewInBubble(t, config{Store: shared, Secrets: []string{newSecret, testapp.Secret}}).WithLogin(opts)
		rotated.EnterCode("", code, browser).Want(303)
	})
}

type nativeFlow struct {
	ID, State, Active string
}

func startNativeFlow(a *testapp.App) nativeFlow {
	return testapp.Decode[nativeFlow](a.Do("GET " + testapp.LoginAPI).Want(200))
}

func (f nativeFlow) update(a *testapp.App, body string, headers ...string) testapp.Response {
	return browserFlow{ID: f.ID}.update(a, body, headers...)
}

func TestASentCodeInOrysFlows(t *testing.T) {
	const ask = `{"method":"code","identifier":"alice"}`
	enter := func(code string) string { return `{"method":"code","identifier":"alice","code":"` + code + `"}` }

	withCodes(t, config{}, withJSON, func(t *testing.T, a codeApp) {
		a.Do("POST "+testapp.LoginAPI+" "+ask, testapp.JSON).Want(400, "needs a flow")

		flow := startNativeFlow(a.App)
		flow.update(a.App, ask).Want(400, `"state":"sent_email"`, "1010014").WantHeader("Set-Cookie", "")
		first := a.mailbox.Next(t).Code
		a.Do("GET /self-service/login/flows?id="+flow.ID).Want(200, `"state":"sent_email"`)

		time.Sleep(30 * time.Second)
		flow.update(a.App, `{"method":"code","code":"123","resend":"code"}`).Want(400, "1010014")
		second := a.mailbox.Next(t).Code

		startNativeFlow(a.App).update(a.App, enter(second)).Want(400, "4010008")
		flow.update(a.App, enter(first)).Want(400, "4010008")
		flow.update(a.App, `{"method":"code","code":12345678}`).Want(400, "not a string")
		a.Do("GET /active", flow.update(a.App, enter(second)).TokenLine()).Want(200, "alice")

		// A browser flow's code belongs to the browser, so its id alone is of no use.
		inBrowser, cookies := startBrowserFlow(a.App, "", "Cookie: ")
		inBrowser.update(a.App, ask, cookies).Want(400, `"state":"sent_email"`)
		code := a.mailbox.Next(t).Code

		inBrowser.update(a.App, enter(code)).Want(400, "4010008")
		res := inBrowser.update(a.App, enter(code), cookies).Want(200)
		wantNot(t, res.Body, "session_token")
		a.Do("GET /active", res.Keep(cookies)).Want(200, "alice")
	})
}

func TestAMethodThatIsOffLeavesNoTrace(t *testing.T) {
	a, _ := start(t, config{})

	form := a.Do("GET " + page).Want(200)
	wantNot(t, fmt.Sprint(form.Header)+form.Body, "sg-browser", "passkey", "webauthn", "a code")

	a.AskForCode("", "alice").Want(400, "must be password, totp or lookup_secret")
	a.PostLogin("", []string{"method", "passkey"}).Want(400)

	// The names of their fields are still the application's own.
	a.Do("POST "+testapp.LoginAPI+` {"method":"password","identifier":"alice","password":"right","code":7}`, testapp.JSON).Want(200)
}

func TestHalfOfAMethodIsRefused(t *testing.T) {
	var whole login.Options
	testapp.NewMailbox().AddTo(&whole)
	new(testapp.Keyring).AddTo(&whole)

	for want, opts := range map[string]login.Options{
		"Lookup and":      {Lookup: whole.Lookup},
		"SendCode must":   {SendCode: whole.SendCode},
		"both Begin":      {Passkeys: &login.Passkeys{Finish: whole.Passkeys.Finish}},
		"Begin and Finis": {Passkeys: &login.Passkeys{Begin: whole.Passkeys.Begin}},
	} {
		if _, err := login.New(testapp.New(t, config{}).Manager, opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want one with %q", err, want)
		}
	}
}

func TestAnOldTabDoesNotLeadIntoAnotherUsersAccount(t *testing.T) {
	withBoth := func(o *login.Options) {
		new(testapp.Keyring).AddTo(o)
		o.JSON = true
	}

	withCodes(t, config{}, withBoth, func(t *testing.T, a codeApp) {
		browser, code := a.ask("alice")
		state := a.Challenge("", browser)
		a.Do("GET "+page, browser).Want(200, `type="hidden" name="identifier" value="alice"`)

		browser = a.SendPassword("", "bob", "right", browser).Want(303).Keep(browser)
		browser = a.SendCode(stepUp, "ok", browser).Want(303).Keep(browser)

		for _, res := range []testapp.Response{
			a.EnterCode("", code, browser),
			a.AskForCode("", "alice", browser),
			a.SendPasskey("", state, "alice verified", browser),
		} {
			res.Want(422, "Someone has signed in", "<bdi>bob", "Use another account")
		}

		answer := a.Do("POST "+page+` {"method":"code","identifier":"alice","code":"`+code+`"}`, testapp.JSON, browser)
		wantNot(t, answer.Want(400, "login_not_offered").Body, "bob")
	})
}

func TestALinkCanPutTheCodeFirst(t *testing.T) {
	withCodes(t, config{}, nil, func(t *testing.T, a codeApp) {
		for query, first := range map[string]string{"": "password", "?method=code": "code"} {
			body := a.Do("GET " + page + query).Want(200).Body
			if got := regexp.MustCompile(`name="method" value="(\w+)"`).FindStringSubmatch(body)[1]; got != first {
				t.Errorf("with %q, the first form is for %s", query, got)
			}
		}
	})
}
