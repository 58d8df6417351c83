package e2e

import (
	"net/http"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func TestBrowserSentCode(t *testing.T) {
	inTabs(t, map[string]func(*testing.T, *browser){
		"two tabs":          aCodeWorksInAnotherTab,
		"a reload and Back": historySendsNoOtherCode,
		"a double click":    aDoubleClickSendsOneCode,
		"no scripts":        aCodeNeedsNoScripts,
		"htmx":              htmxAsksForACode,
		"trust":             aTrustedBrowserSkipsTheSecondFactor,
		"Ory's SDK":         orysScriptSignsInWithACode,
	})
}

const codeIsComing = "a code is on its way"

// askForCode uses the sign-in page's form for a code, which is folded beneath the one for a password.
func (b *browser) askForCode(name string) {
	b.t.Helper()
	b.click("#unfold_send").fill("code_identifier", name+"\r").sees(codeIsComing)
}

// wrongCodeFor returns a code that differs in its first digit.
func wrongCodeFor(code string) string {
	if code[0] == '0' {
		return "1" + code[1:]
	}
	return "0" + code[1:]
}

func aCodeWorksInAnotherTab(t *testing.T, b *browser) {
	site := newMethodSite(t)

	b.open(site.origin + "/methods").askForCode("alice")
	code := site.inbox.next(t)

	other := b.newTab().open(site.origin + "/methods?tab=2").sees(codeIsComing)
	other.click("#remember").fill("code", code+"\r").arrivesAt(site.origin + "/methods?tab=2").sees("alice aal1 code, remembered.")

	// The first tab has been overtaken, so it just moves on.
	b.front().fill("code", code+"\r").arrivesAt(site.origin + "/methods").sees("alice aal1 code, remembered.")
	site.inbox.wantEmpty(t)
}

func historySendsNoOtherCode(t *testing.T, b *browser) {
	site := newMethodSite(t)

	b.open(site.origin + "/methods").askForCode("alice")
	code := site.inbox.next(t)

	b.do(chromedp.Reload()).sees(codeIsComing)
	b.fill("code", wrongCodeFor(code)+"\r").sees("code is wrong").do(chromedp.Reload()).sees(codeIsComing)

	b.open(site.origin + "/public").eval(`history.back(); ""`)
	b.sees(codeIsComing).fill("code", code+"\r").sees("alice aal1 code.")
	site.inbox.wantEmpty(t)
}

func aDoubleClickSendsOneCode(t *testing.T, b *browser) {
	site := newMethodSite(t)

	// The balancer holds the first response back, so the second click is sent too.
	origin := alternate(t, [2]string{site.URL, site.URL}, func(*http.Request) {})

	b.open(origin+"/methods").click("#unfold_send").fill("code_identifier", "alice").doubleClick("#send_code")
	b.sees(codeIsComing).fill("code", site.inbox.next(t)+"\r").sees("alice aal1 code.")
	site.inbox.wantEmpty(t)
}

func aCodeNeedsNoScripts(t *testing.T, b *browser) {
	site := newMethodSite(t)
	target := site.origin + "/methods?year=2026#item-4"

	b.withoutScripts().open(target).askForCode("nora")
	code := site.inbox.next(t)
	b.fill("code", code[:4]+" "+code[4:]+"\r").arrivesAt(target).sees("nora aal1 code.")

	if b.open(site.origin + confirmPage).sees("Signed in as nora").shows("#password") {
		t.Error("a user who has no password is asked for one")
	}
	b.click("#send_code").sees("A code is on its way").fill("code", site.inbox.next(t)+"\r").arrivesAt(site.origin + "/methods")
}

func htmxAsksForACode(t *testing.T, b *browser) {
	for _, library := range []string{"htmx2", "htmx.org"} {
		site := newMethodSite(t)
		serveNodeModules(t, site.Mux)
		serveHTML(site.Mux, "/host", `<script src="/npm/`+library+`/dist/htmx.js"></script>
			<form hx-post="`+testapp.LoginPath+`?return_to=/methods">
			<input type="hidden" name="method" value="code"><input id="name" name="identifier"><button>Send</button></form>`)

		b.forgetCookies().open(site.origin+"/host").fill("name", "alice\r").sees(codeIsComing)
		b.fill("code", site.inbox.next(t)+"\r").arrivesAt(site.origin + "/methods").sees("alice aal1 code.")
	}
}

func aTrustedBrowserSkipsTheSecondFactor(t *testing.T, b *browser) {
	site := newMethodSite(t)

	// The box keeps its tick after a wrong code.
	b.open(site.origin + "/methods").givePassword("tess").sees("Second factor")
	b.click("#trust").fill("totp_code", "wrong\r").sees("is wrong").fill("totp_code", "ok1\r").sees("tess aal2 password+totp.")

	b.signOut().open(site.origin + "/methods").givePassword("tess").sees("tess aal2 totp+password.")

	b.signOut().open(site.origin + "/methods").askForCode("tess")
	b.fill("code", site.inbox.next(t)+"\r").sees("tess aal2 totp+code.")

	// As the box says, trust is only for signing in.
	b.open(site.origin + secondFactorPage).sees("recent use of your second factor")
}

// orysCodeSDK adds to orysSDK. Its function submit sends the flow's own fields, as a generated form would.
const orysCodeSDK = orysSDK + `
	const submit = async (fields) => {
		const flow = await ory.getLoginFlow({ id: sessionStorage.flow });
		const hidden = flow.ui.nodes.map((node) => node.attributes).filter((input) => input.type === "hidden");
		const body = { ...Object.fromEntries(hidden.map((input) => [input.name, input.value])), method: "code", ...fields };

		const outcome = await ory.updateLoginFlow({ flow: flow.id, updateLoginFlowBody: body })
			.then((done) => done.session.identity.id + (done.session_token ?? ""), failureOf);
		return flow.state + " " + outcome;
	};
`

func orysScriptSignsInWithACode(t *testing.T, b *browser) {
	site := newMethodSite(t, func(_ *middleware.Config, opts *login.Options) { opts.JSON = true })
	serveNodeModules(t, site.Mux)
	b.open(site.origin + "/public")

	want := func(script, result string) {
		t.Helper()
		if got := b.await(orysCodeSDK + script); got != result {
			t.Fatalf("%s\n got %s\nwant %s", script, got, result)
		}
	}

	for _, c := range []struct{ ask, sent string }{{"{}", "1010014"}, {"{ refresh: true }", "1010025"}} {
		start := `sessionStorage.flow = (await ory.createBrowserLoginFlow(` + c.ask + `)).id;`
		want(start+`return submit({ identifier: "alice" });`, "choose_method 400 "+c.sent)

		code := site.inbox.next(t)
		want(`return submit({ code: "`+wrongCodeFor(code)+`" });`, "sent_email 400 4010008")
		want(`return submit({ code: "`+code+`" });`, "sent_email alice")
	}
}
