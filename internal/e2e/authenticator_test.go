package e2e

import (
	"fmt"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/page"
	cdpwebauthn "github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
)

// userScript runs before each page's own scripts, and does what only a person or a clock could do.
const userScript = `
	// Chromium's virtual authenticator answers a request for autofill at once. This holds the request
	// back until pickPasskey is called, as a real browser does until its user picks from the list.
	const get = navigator.credentials?.get.bind(navigator.credentials);
	window.autofillRequests = [];
	if (get) navigator.credentials.get = async (request) => {
		if (request.mediation === "conditional") {
			autofillRequests.push(request);
			await new Promise((resolve, reject) => {
				window.pickPasskey = resolve;
				request.signal.addEventListener("abort", () => reject(request.signal.reason));
			});
		}
		return get(request);
	};

	// passMinutes moves the page's clock on, and lets its intervals fire.
	const intervals = [];
	window.setInterval = (callback) => intervals.push(callback);
	window.passMinutes = (minutes) => {
		const now = Date.now;
		Date.now = () => now() + minutes * 60 * 1000;
		intervals.forEach((callback) => callback());
	};

	// The list outlasts the page, so that it can be checked at the end of a test.
	addEventListener("securitypolicyviolation", (event) => {
		sessionStorage.violations = (sessionStorage.violations ?? "") + event.violatedDirective + " ";
	});
`

// freshTab returns a tab for a subtest, in which the browser has no cookies. The subtest fails if a page
// in that tab violates its Content-Security-Policy.
func (b *browser) freshTab(t *testing.T) *browser {
	tab := (&browser{t, b.ctx}).newTab().front().forgetCookies().beforeEachPage(userScript)

	t.Cleanup(func() {
		if violations := tab.eval(`sessionStorage.violations ?? ""`); violations != "" {
			t.Errorf("the page violated its own policy: %s", violations)
		}
	})
	return tab
}

func (b *browser) forgetCookies() *browser {
	_, err := chromedp.Call(b.ctx, network.ClearBrowserCookies, cdp.Empty{})
	must(b.t, err)
	return b
}

func (b *browser) beforeEachPage(script string) *browser {
	params := page.AddScriptToEvaluateOnNewDocumentParams{Source: "{" + script + "}"}
	_, err := chromedp.Call(b.ctx, page.AddScriptToEvaluateOnNewDocument, params)
	must(b.t, err)
	return b
}

// waitUntil waits for a JavaScript expression to be true.
func (b *browser) waitUntil(condition string) *browser {
	b.t.Helper()
	eventually(b.t, condition, func() bool { return b.eval("String("+condition+")") == "true" })
	return b
}

// shows reports whether the page has an element that matches the selector and can be seen.
func (b *browser) shows(selector string) bool {
	return b.eval(fmt.Sprintf(`String(document.querySelector(%q)?.checkVisibility())`, selector)) == "true"
}

// These are the kinds of authenticator that the tests plug in.
var (
	// A phone stores its passkeys, and checks a fingerprint.
	phoneKey = cdpwebauthn.VirtualAuthenticatorOptions{
		Protocol:            "ctap2",
		Transport:           "internal",
		HasResidentKey:      true,
		HasUserVerification: true,
		IsUserVerified:      true,
	}

	// A plain security key stores nothing, and can only be touched.
	plainKey = cdpwebauthn.VirtualAuthenticatorOptions{Protocol: "ctap2", Transport: "usb"}
)

// plugIn gives the tab a virtual authenticator, whose user always agrees to use it.
func (b *browser) plugIn(kind cdpwebauthn.VirtualAuthenticatorOptions) cdpwebauthn.AuthenticatorID {
	_, err := chromedp.Call(b.ctx, cdpwebauthn.Enable, cdpwebauthn.EnableParams{})
	must(b.t, err)

	kind.AutomaticPresenceSimulation = true
	added, err := chromedp.Call(b.ctx, cdpwebauthn.AddVirtualAuthenticator, cdpwebauthn.AddVirtualAuthenticatorParams{Options: &kind})
	must(b.t, err)
	return added.AuthenticatorID
}

// setFingerprint says whether the user gives the fingerprint that the authenticator asks for.
func (b *browser) setFingerprint(id cdpwebauthn.AuthenticatorID, isGiven bool) *browser {
	params := cdpwebauthn.SetUserVerifiedParams{AuthenticatorID: id, IsUserVerified: isGiven}
	_, err := chromedp.Call(b.ctx, cdpwebauthn.SetUserVerified, params)
	must(b.t, err)
	return b
}

// enrolKey plugs an authenticator in, and adds it to a user's account. It leaves the browser signed out.
func (b *browser) enrolKey(site *methodSite, name string, kind cdpwebauthn.VirtualAuthenticatorOptions) cdpwebauthn.AuthenticatorID {
	b.t.Helper()
	id := b.plugIn(kind)

	// The session is at aal2, in case the user already has a second factor.
	b.open(site.origin + "/login?method=passkey&level=aal2&id=" + name).open(site.origin + "/passkeys")
	b.sees("none yet").click("#add").sees("Remove").forgetCookies()
	return id
}

// givePassword fills in the sign-in form.
func (b *browser) givePassword(name string) *browser {
	b.t.Helper()
	return b.sees("Sign in to your account").fill("identifier", name).fill("password", "right\r")
}

// signOut ends the session, and leaves the browser's other cookies.
func (b *browser) signOut() *browser {
	b.t.Helper()

	if status := b.await(`return (await fetch("/logout", { method: "POST" })).status`); status != "200" {
		b.t.Fatalf("the logout answered %s", status)
	}
	return b
}
