package e2e

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	ory "github.com/ory/client-go"

	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store/redisstore"
)

// newTab shares b's cookies.
func (b *browser) newTab() *browser {
	ctx, closeTab := chromedp.NewContext(b.ctx)
	b.t.Cleanup(closeTab)
	return (&browser{b.t, ctx}).do(chromedp.EmulateViewport(720, 560))
}

func (b *browser) front() *browser {
	_, err := chromedp.Call(b.ctx, page.BringToFront, cdp.Empty{})
	must(b.t, err)
	return b
}

func TestBrowserLoginOnTwoInstances(t *testing.T) {
	b, server := newBrowser(t), redistest.Start(t)
	users := &testapp.Directory{During: func(context.Context, string) error {
		time.Sleep(150 * time.Millisecond) // so that the second click overlaps the first
		return nil
	}}
	var a *testapp.App
	var instances [2]string
	for i := range instances {
		a = testapp.OnRedis(t, redistest.Client(t, server.Addr), redisstore.Options{}, middleware.Config{}).WithLogin(users.Options())
		instances[i] = a.URL
	}
	var posts atomic.Int32
	site := alternate(t, instances, func(*http.Request) { posts.Add(1) })
	wantLive := func(name string, want int) {
		t.Helper()
		if live, err := a.Sessions(t.Context(), name); len(live) != want {
			t.Errorf("%s has %d live sessions, want %d; error %v", name, len(live), want, err)
		}
	}
	isAt := func(b *browser, route, name string) {
		t.Helper()
		eventually(t, name+" is at "+route, func() bool { return b.eval("location.pathname") == route && b.text() == name })
	}
	const sudo = testapp.LoginPath + "?refresh=true&return_to=/sudo"

	b.open(site+"/aal2").fill("identifier", "alice").fill("password", "right").doubleClick("[type=submit]")
	isAt(b.sees("Second factor").fill("totp_code", "ok1").doubleClick("[type=submit]"), "/aal2", "alice")
	isAt(b.open(site+sudo).sees("Confirm it’s you").fill("password", "right").doubleClick("[type=submit]"), "/sudo", "alice")
	if wantLive("alice", 1); posts.Load() != 6 || users.Checks.Load() != 3 {
		t.Errorf("three double clicks made %d posts and %d checks", posts.Load(), users.Checks.Load())
	}

	b.eval(`history.back(); ""`)
	if b.sees("Confirm it’s you").eval(`document.getElementById("password").value`) != "" {
		t.Error("Back shows the password")
	}
	isAt(b.fill("password", "right\r"), "/sudo", "alice")

	b.open(site + sudo + "&aal=aal2").sees("Second factor")
	_, err := a.RevokeAll(t.Context(), "alice")
	must(t, err)
	b.fill("totp_code", "ok2\r").sees("Your session has ended")

	other := b.newTab().open(site+"/active").fill("identifier", "bob").fill("password", "right\r")
	isAt(other, "/active", "bob")
	b.front().fill("identifier", "carol").fill("password", "right\r")
	isAt(b, "/sudo", "carol")
	wantLive("bob", 0)
	wantLive("carol", 1)
}

// inspectPrompt checks the built-in page as inspect does, and where its focus is.
func (b *browser) inspectPrompt(name, focused string) {
	b.t.Helper()
	eventually(b.t, name+" has its focus on "+focused, func() bool { return b.eval(`"#" + document.activeElement.id`) == "#"+focused })
	if b.eval(`String(!document.querySelector("#error") || !document.activeElement.id ||
		document.getElementById(document.activeElement.getAttribute("aria-describedby"))?.role == "alert")`) != "true" {
		b.t.Errorf("%s: a screen reader would miss the error", name)
	}
	if b.eval(`{ const box = document.querySelector("#error")?.getBoundingClientRect(); String(!box || box.top >= 0 && box.bottom <= innerHeight) }`) != "true" {
		b.t.Errorf("%s: the error is off the screen", name)
	}
	if requests := b.eval(`performance.getEntriesByType("resource").map(r => r.name).filter(n => !n.endsWith("/logo.svg")).join()`); requests != "" {
		b.t.Errorf("%s asks for %s", name, requests)
	}
	for _, scheme := range []string{"dark", "light"} {
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
		})
		must(b.t, err)
		b.inspect(name + "-" + scheme).checkAccessibility(name + " in " + scheme + " mode")
	}

	// The next page is loaded at the size of a small phone.
	b.do(chromedp.EmulateViewport(320, 568))
}

func TestBrowserLoginPageStates(t *testing.T) {
	b, users := newBrowser(t), &testapp.Directory{During: func(_ context.Context, secret string) error {
		return map[string]error{"early": login.Problem("Confirm your e-mail address first."), "down": errors.New("no database")}[secret]
	}}
	opts := users.Options()
	opts.Remember, opts.Links = true, []login.Link{
		{Text: "Use single sign-on", URL: "/sso"}, {Text: "Forgot your password?", URL: "/recover", Step: "sign_in"},
		{Text: "Set up an authenticator app", URL: "/enrol", Step: "no_second_factor"},
	}
	opts.SiteName, opts.LogoURL = "Acme", "/static/logo.svg"
	a := testapp.New(t, middleware.Config{}).WithValues().WithLogin(opts)
	a.Mux.Handle("GET /static/", http.FileServer(http.Dir("../../example")))
	const email = "someone.with.a.rather.long.address@example.org"
	b.open(a.URL+"/aal2").inspectPrompt("sign-in", "identifier")
	b.do(chromedp.KeyEvent(email+"\twrong\t\t \t\r")).sees("is wrong").inspectPrompt("wrong", "password") // by keyboard alone
	if b.eval(`String(document.getElementById("remember").checked)`) != "true" {
		t.Error("the box has lost its tick")
	}
	b.fill("password", "early\r").sees("Confirm your e-mail").inspectPrompt("problem", "password")
	b.fill("password", "down\r").sees("not possible right now").inspectPrompt("unavailable", "password")
	b.fill("password", "right\r").sees("Second factor").inspectPrompt("second-factor", "totp_code")
	b.fill("totp_code", "wrong\r").sees("code is wrong").inspectPrompt("wrong-totp", "totp_code")
	b.open(a.URL+"/aal2").fill("lookup_secret", "wrong\r").sees("code is wrong").inspectPrompt("wrong-code", "lookup_secret")
	thief := a.CookieUser(email)
	for range 7 {
		a.SendCode("?aal=aal2", "1", thief.Auth).Want(422)
	}
	b.fill("totp_code", "ok\r").sees("too many tries").inspectPrompt("throttled", "totp_code")
	b.open(a.URL+"/aal3").sees("hardware key").inspectPrompt("hardware-key", "")
	b.open(a.URL+"/flash?text=Your+change+was+not+saved.").open(a.URL+testapp.LoginPath+"?refresh=true").sees("not saved").inspectPrompt("confirm", "password")
	b.open(a.URL+"/login?id=single").open(a.URL+"/aal2").sees("has none yet").inspectPrompt("no-second-factor", "")
}

func TestOrysSDKSignsIn(t *testing.T) {
	t.Parallel()
	a := oryServer(t, redistest.Start(t)).WithLogin(new(testapp.Directory).Options())
	front, ctx := sdk(a.URL).FrontendAPI, t.Context()
	password := func(text string) ory.UpdateLoginFlowBody {
		return ory.UpdateLoginFlowWithPasswordMethodAsUpdateLoginFlowBody(ory.NewUpdateLoginFlowWithPasswordMethod("alice", "password", text))
	}
	wantMessage := func(id int64) func(*ory.SuccessfulNativeLogin, *http.Response, error) {
		return func(_ *ory.SuccessfulNativeLogin, res *http.Response, err error) {
			t.Helper()
			apiErr, _ := errors.AsType[*ory.GenericOpenAPIError](err)
			if flow, ok := apiErr.Model().(ory.LoginFlow); res.StatusCode != 400 || !ok || flow.Ui.Messages[0].Id != id {
				t.Errorf("status %d, body %s", res.StatusCode, apiErr.Body())
			}
		}
	}

	flow := reply(front.CreateNativeLoginFlow(ctx).Execute())(t, 200)
	if field := flow.Ui.Nodes[1].Attributes.UiNodeInputAttributes; field == nil || field.Name != "password" {
		t.Errorf("the nodes are %+v", flow.Ui.Nodes)
	}
	wantMessage(4000006)(front.UpdateLoginFlow(ctx).Flow(flow.Id).UpdateLoginFlowBody(password("wrong")).Execute())
	first := reply(front.UpdateLoginFlow(ctx).Flow(flow.Id).UpdateLoginFlowBody(password("right")).Execute())(t, 200)
	token := first.GetSessionToken()
	reply(front.CreateNativeLoginFlow(ctx).XSessionToken(token).Execute())(t, 400)

	flow = reply(front.CreateNativeLoginFlow(ctx).Aal("aal2").XSessionToken(token).Execute())(t, 200)
	code := func(text string) (*ory.SuccessfulNativeLogin, *http.Response, error) {
		body := ory.UpdateLoginFlowWithTotpMethodAsUpdateLoginFlowBody(ory.NewUpdateLoginFlowWithTotpMethod("totp", text))
		return front.UpdateLoginFlow(ctx).Flow(flow.Id).XSessionToken(token).UpdateLoginFlowBody(body).Execute()
	}
	wantMessage(4000008)(code("000000"))
	token = reply(code("ok"))(t, 200).GetSessionToken()

	flow = reply(front.CreateNativeLoginFlow(ctx).Refresh(true).XSessionToken(token).Execute())(t, 200)
	token = reply(front.UpdateLoginFlow(ctx).Flow(flow.Id).XSessionToken(token).UpdateLoginFlowBody(password("right")).Execute())(t, 200).GetSessionToken()
	last := reply(front.ToSession(ctx).XSessionToken(token).Execute())(t, 200)
	if last.Id != first.Session.Id || last.GetAuthenticatorAssuranceLevel() != "aal2" || !last.AuthenticatedAt.After(*first.Session.AuthenticatedAt) {
		t.Errorf("the session is %+v", last)
	}
}
