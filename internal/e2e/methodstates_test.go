package e2e

import (
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

// withRegistration adds a link, so that the line above the links is part of each picture.
func withRegistration(_ *middleware.Config, opts *login.Options) {
	opts.Links = []login.Link{{Text: "Create an account", URL: "/register", Step: "sign_in"}}
}

func withoutPasswords(_ *middleware.Config, opts *login.Options) {
	opts.Password = nil
}

func withoutPasskeys(_ *middleware.Config, opts *login.Options) {
	opts.Passkeys = nil
}

func withoutSentCodes(_ *middleware.Config, opts *login.Options) {
	opts.Lookup = nil
	opts.SendCode = nil
}

// This continues TestBrowserLoginPageStates, with the states that sent codes, passkeys and trust add.
func TestBrowserMethodPageStates(t *testing.T) {
	b := newBrowser(t).do(chromedp.EmulateViewport(320, 568))

	// Autofill is off, because it fetches a challenge, and inspectPrompt allows a page no request.
	b.beforeEachPage(`PublicKeyCredential.isConditionalMediationAvailable = async () => false`)

	site := newMethodSite(t, withRegistration)
	b.open(site.origin+"/methods").inspectPrompt("all-methods", "identifier")

	b.askForCode("someone.with.a.rather.long.address@example.org")
	b.click("#unfold_send").fill("code_identifier", "x\r").sees("a moment ago").inspectPrompt("code-too-soon", "code_identifier")

	b.open(site.origin+"/methods").inspectPrompt("code-sent", "code")
	b.fill("code", wrongCodeFor(site.inbox.next(t))+"\r").sees("code is wrong").inspectPrompt("code-wrong", "code")

	b.open(site.origin+"/methods").click("#unfold_password").fill("password", "wrong\r")
	b.sees("password is wrong").inspectPrompt("code-sent-wrong-password", "password")

	site.addSoftKey(t, "tess", verified)
	b.open(site.origin+"/login?id=tess").open(site.origin+"/methods").inspectPrompt("second-factor-all", "totp_code")

	b.enrolKey(site, "nora", plainKey)
	b.open(site.origin+"/login?id=nora").open(site.origin+"/methods").inspectPrompt("second-factor-passkey", "")
	b.click("#passkey").sees("nora aal2").open(site.origin+confirmPage).inspectPrompt("confirm-no-password", "")
	b.click("#passkey").sees("did not check a PIN").inspectPrompt("passkey-wrong", "")

	b.open(site.origin + "/login?id=alice").open(site.origin + confirmPage).click("#send_code")
	b.sees("A code is on its way").inspectPrompt("confirm-code-sent", "code")

	b.open(site.origin + "/login?id=unreachable").open(site.origin + confirmPage).click("#send_code")
	b.sees("could not be sent").inspectPrompt("code-not-sent", "")

	codeOnly := newMethodSite(t, withRegistration, withoutPasswords, withoutPasskeys)
	b.open(codeOnly.origin+"/methods").inspectPrompt("code-only", "code_identifier")

	passwordless := newMethodSite(t, withRegistration, withoutPasswords)
	b.open(passwordless.origin+"/methods").inspectPrompt("code-and-passkey", "code_identifier")

	passkeyOnly := newMethodSite(t, withRegistration, withoutPasswords, withoutSentCodes)
	b.open(passkeyOnly.origin + "/methods").click("#passkey").sees("No passkey was used")

	// The button has fetched a challenge too.
	b.eval(`performance.clearResourceTimings(); ""`)
	b.inspectPrompt("passkey-only-cancelled", "passkey")

	b.beforeEachPage(`delete window.PublicKeyCredential`)
	b.open(passkeyOnly.origin+"/methods").inspectPrompt("passkey-only-unsupported", "")
}
