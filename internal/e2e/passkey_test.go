package e2e

import (
	"context"
	"slices"
	"sync"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// inTabs runs each test as a subtest, in a fresh tab of one browser.
func inTabs(t *testing.T, tests map[string]func(*testing.T, *browser)) {
	b := newBrowser(t)

	for name, test := range tests {
		t.Run(name, func(t *testing.T) { test(t, b.freshTab(t)) })
	}
}

func TestBrowserPasskey(t *testing.T) {
	inTabs(t, map[string]func(*testing.T, *browser){
		"autofill":            autofillSignsIn,
		"the button":          theButtonSignsInAndConfirms,
		"a plain key":         aPlainKeyIsOnlyASecondFactor,
		"a cancelled dialog":  aCancelledDialogCanBeTriedAgain,
		"a page left open":    anOldPageGetsANewChallenge,
		"a double click":      aDoubleClickOpensOneDialog,
		"no WebAuthn":         theButtonNeedsWebAuthn,
		"no scripts":          theButtonNeedsScripts,
		"trust":               aPasskeyCanTrustTheBrowser,
		"enrolment":           keysAreAddedAndRemoved,
		"a single-page app":   thePrintedScriptSignsIn,
		"a page put in twice": aReplacedPageEndsItsRequest,
	})
}

// A challengeLog records the challenges that a site has made and has had answered.
type challengeLog struct {
	mu       sync.Mutex
	begun    []string
	finished []string
}

// record is a siteChange.
func (l *challengeLog) record(_ *middleware.Config, opts *login.Options) {
	recipe := *opts.Passkeys

	opts.Passkeys.Begin = func(ctx context.Context, id *store.Identity) ([]byte, []byte, error) {
		l.mu.Lock()
		defer l.mu.Unlock()

		options, state, err := recipe.Begin(ctx, id)
		l.begun = append(l.begun, string(state))
		return options, state, err
	}
	opts.Passkeys.Finish = func(ctx context.Context, id *store.Identity, state, answer []byte) (store.Identity, bool, error) {
		l.mu.Lock()
		defer l.mu.Unlock()

		l.finished = append(l.finished, string(state))
		return recipe.Finish(ctx, id, state, answer)
	}
}

// wantOnlyTheSecondAnswered fails the test unless two challenges were made since its last call, and only
// the second of them was answered.
func (l *challengeLog) wantOnlyTheSecondAnswered(t *testing.T) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()

	if len(l.begun) != 2 || !slices.Equal(l.finished, l.begun[1:]) {
		t.Errorf("the challenges were %q, and the answers were to %q", l.begun, l.finished)
	}

	l.begun = nil
	l.finished = nil
}

const offersAutofill = `autofillRequests.length > 0 && !autofillRequests.at(-1).signal.aborted`

func (b *browser) pickFromAutofill() *browser {
	b.t.Helper()
	b.waitUntil(offersAutofill).eval(`pickPasskey(); ""`)
	return b
}

func autofillSignsIn(t *testing.T, b *browser) {
	site := newMethodSite(t)
	b.enrolKey(site, "alice", phoneKey)

	target := site.origin + "/methods?tab=2#item-4"
	b.open(target).pickFromAutofill().arrivesAt(target).sees("alice aal2 passkey.")

	b.signOut().open(site.origin + "/methods").click("#remember")
	b.pickFromAutofill().sees("alice aal2 passkey, remembered.")
}

func theButtonSignsInAndConfirms(t *testing.T, b *browser) {
	site := newMethodSite(t)
	b.enrolKey(site, "alice", phoneKey)

	b.open(site.origin + "/methods").click("#remember").click("#passkey").sees("alice aal2 passkey, remembered.")

	for _, prompt := range []string{confirmPage, secondFactorPage} {
		b.open(site.origin + prompt).click("#passkey").arrivesAt(site.origin + "/methods").sees("alice aal2 passkey")
	}
}

func aPlainKeyIsOnlyASecondFactor(t *testing.T, b *browser) {
	site := newMethodSite(t, withoutPendingLogins)
	b.enrolKey(site, "alice", plainKey)

	// The browser itself turns the key down, because the options require a PIN.
	b.open(site.origin + "/methods").click("#passkey").sees("No passkey was used")
	b.givePassword("alice").sees("alice aal1 password.")

	b.open(site.origin + confirmPage).click("#passkey").sees("did not check a PIN")
	b.open(site.origin + "/methods").sees("alice aal1 password.")

	b.open(site.origin + "/aal2").click("#passkey").arrivesAt(site.origin + "/aal2")
	b.open(site.origin + "/methods").sees("alice aal2 password+webauthn.")
}

func aCancelledDialogCanBeTriedAgain(t *testing.T, b *browser) {
	site := newMethodSite(t)
	phone := b.enrolKey(site, "alice", phoneKey)

	// Browsers report a fingerprint that is not given and a dialog that is closed with the same error.
	cancel := func() {
		b.setFingerprint(phone, false).open(site.origin + "/methods").waitUntil(offersAutofill)
		b.click("#passkey").sees("No passkey was used").setFingerprint(phone, true)
	}

	cancel()
	b.click("#passkey").sees("alice aal2 passkey.").signOut()

	// The dialog has ended the request for autofill, so the page must make a new one.
	cancel()
	b.pickFromAutofill().sees("alice aal2 passkey.")
}

func anOldPageGetsANewChallenge(t *testing.T, b *browser) {
	var challenges challengeLog
	site := newMethodSite(t, challenges.record)
	b.enrolKey(site, "alice", phoneKey)

	b.open(site.origin + "/methods").waitUntil(offersAutofill).eval(`passMinutes(10); ""`)
	b.waitUntil(`autofillRequests.length == 2 && autofillRequests[0].signal.aborted`)
	b.pickFromAutofill().sees("alice aal2 passkey.")
	challenges.wantOnlyTheSecondAnswered(t)

	// The button needs no timer, because it asks for a challenge when it is pressed.
	b.signOut().open(site.origin + "/methods").waitUntil(offersAutofill)
	b.eval(`{ const later = Date.now() + 10 * 60 * 1000; Date.now = () => later; document.getElementById("passkey").click(); "" }`)
	b.sees("alice aal2 passkey.")
	challenges.wantOnlyTheSecondAnswered(t)
}

func aDoubleClickOpensOneDialog(t *testing.T, b *browser) {
	var challenges challengeLog
	site := newMethodSite(t, challenges.record)
	b.enrolKey(site, "alice", phoneKey)

	// The second click comes while the dialog is open, and a third once the answer is on its way.
	b.open(site.origin + "/methods").waitUntil(offersAutofill).eval(`{
		const button = document.getElementById("passkey");
		button.form.addEventListener("formdata", (event) => {
			if (event.formData.get("passkey_login")) setTimeout(() => button.click());
		});
		button.click();
		button.click();
		""
	}`)

	b.sees("alice aal2 passkey.")
	challenges.wantOnlyTheSecondAnswered(t)
}

func theButtonNeedsWebAuthn(t *testing.T, b *browser) {
	wantNoPasskeyButton(t, b.beforeEachPage(`delete window.PublicKeyCredential`))
}

func theButtonNeedsScripts(t *testing.T, b *browser) {
	wantNoPasskeyButton(t, b.withoutScripts())
}

func wantNoPasskeyButton(t *testing.T, b *browser) {
	site := newMethodSite(t)
	site.addSoftKey(t, "alice", verified)

	if b.open(site.origin + "/methods").sees("Sign in").shows("#passkey") {
		t.Error("the sign-in page has a button that cannot work")
	}

	if b.givePassword("alice").sees("this browser cannot use").shows("#passkey") {
		t.Error("the prompt has a button that cannot work")
	}
	if b.shows("#trust") {
		t.Error("the prompt has a box that belongs to no form")
	}
}

func aPasskeyCanTrustTheBrowser(t *testing.T, b *browser) {
	site := newMethodSite(t)
	b.enrolKey(site, "tess", phoneKey)

	b.open(site.origin + "/methods").givePassword("tess").sees("Second factor")
	b.click("#passkey").sees("tess aal2 password+passkey.")

	// The box stands in the form for the authenticator app, and counts for the passkey too.
	b.signOut().open(site.origin + "/methods").givePassword("tess").sees("Second factor")
	b.click("#trust").click("#passkey").sees("tess aal2 password+passkey.")

	b.signOut().open(site.origin + "/methods").givePassword("tess").sees("tess aal2 passkey+password.")
}

func keysAreAddedAndRemoved(t *testing.T, b *browser) {
	site := newMethodSite(t)
	b.plugIn(phoneKey)
	elsewhere := site.SignIn("alice")

	// The first key raises the session, so the page comes back without a prompt.
	b.open(site.origin + "/passkeys").givePassword("alice").sees("none yet").click("#add").sees("Remove")
	b.click("#add").sees("already added")
	b.open(site.origin + "/methods").sees("alice aal2 password+webauthn.")
	site.Do("GET /active", elsewhere).Want(401)

	b.open(site.origin + secondFactorPage).click("#trust").click("#passkey").sees("alice aal2")
	_, elsewhere = site.addSoftKey(t, "alice", verified).answer("", noCookies, verified, 1)
	site.Do("GET /active", elsewhere).Want(200)

	b.open(site.origin + "/passkeys").click("[name=key]").waitUntil(`document.forms.length == 1 && document.readyState == "complete"`)
	site.Do("GET /active", elsewhere).Want(401)

	// The browser is still known, so a stranger cannot lock it out, but it is no longer trusted.
	for range allowedTries {
		site.SendPassword("", "alice", "wrong").Want(422)
	}
	b.signOut().open(site.origin + "/methods").click("#passkey").sees("not accepted")
	b.givePassword("alice").sees("Second factor")
}

func thePrintedScriptSignsIn(t *testing.T, b *browser) {
	const page = "docs/oidc-passkeys.md"
	wantPrinted(t, printed(t, page, "go"), "internal/e2e/methodsite_test.go")

	site := newMethodSite(t, func(_ *middleware.Config, opts *login.Options) { opts.JSON = true })
	b.enrolKey(site, "alice", phoneKey)

	got := b.open(site.origin + "/public").await(printed(t, page, "js") + `return session.authenticator_assurance_level;`)
	if got != "aal2" {
		t.Errorf("the script ended with %q", got)
	}
	b.open(site.origin + "/methods").sees("alice aal2 passkey.")
}

// A browser allows one request for a passkey at a time, and htmx runs the script of each page that it puts in.
func aReplacedPageEndsItsRequest(t *testing.T, b *browser) {
	site := newMethodSite(t)
	b.enrolKey(site, "alice", phoneKey)

	serveNodeModules(t, site.Mux)
	serveHTML(site.Mux, "/host", `<script src="/npm/htmx2/dist/htmx.js"></script>
		<button id="load" hx-get="`+testapp.LoginPath+`?return_to=/methods" hx-target="div">Sign in</button><div></div>`)

	b.open(site.origin + "/host").click("#load").waitUntil(offersAutofill)
	b.click("#load").waitUntil(`autofillRequests.length == 2 && autofillRequests[0].signal.aborted`)
	b.click("#passkey").sees("alice aal2 passkey.")
}
