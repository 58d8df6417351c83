package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
)

// startForScripts starts an application in which alice needs her second factor, and "single" has none.
func startForScripts(t *testing.T, within time.Duration) *testapp.App {
	opts := new(testapp.Directory).Options()
	opts.JSON = true

	a := testapp.New(t, middleware.Config{SecondFactorWithin: within, AvailableAAL: testapp.AvailableAAL}).WithLogin(opts)
	ory := oryapi.Public(a.Manager, oryapi.Options{AAL: store.AAL1})
	a.Mux.Handle("/sessions/", ory)
	a.Mux.Handle("/self-service/logout", ory)
	a.Mux.Handle("/self-service/logout/", ory)

	serveNodeModules(t, a.Mux)
	return a
}

const (
	loginAction = `"` + testapp.LoginPath + `?return_to=/home"`
	loginFields = `<input type="hidden" name="method" value="password"><input id="identifier" name="identifier">
		<input id="password" name="password" type="password"><button>Go</button>`
)

func TestBrowserLibrariesShowAWrongPasswordAndFollowARightOne(t *testing.T) {
	const (
		htmx2 = `<script src="/npm/htmx2/dist/htmx.js"></script>`
		htmx4 = `<script src="/npm/htmx.org/dist/htmx.js"></script>`
		turbo = `<script src="/npm/@hotwired/turbo/dist/turbo.es2017-umd.js"></script>`

		plainForm = `<form method="post" action=` + loginAction + `>` + loginFields + `</form>`
		htmxForm  = `<form hx-post=` + loginAction + `>` + loginFields + `</form>`
	)

	b := newBrowser(t)
	for name, html := range map[string]string{
		"htmx 2":         htmx2 + htmxForm,
		"htmx 2 boosted": htmx2 + `<body hx-boost="true">` + plainForm,
		"htmx 4":         htmx4 + htmxForm,
		"Turbo":          turbo + plainForm,
		"a Turbo frame":  turbo + `<turbo-frame id="login">` + plainForm + `</turbo-frame>`,
	} {
		t.Run(name, func(t *testing.T) {
			a := startForScripts(t, time.Minute)
			serveHTML(a.Mux, "/host", html)
			a.Mux.HandleFunc("GET /home", func(w http.ResponseWriter, r *http.Request) {
				id, _ := middleware.IdentityID(r.Context())
				fmt.Fprint(w, "<!doctype html><title>Home</title>", id)
			})
			tab := &browser{t, b.ctx}

			// The mark shows that the library has handled the response, and that nothing was reloaded.
			tab.open(a.URL + "/host").eval(`window.mark = "kept"`)
			tab.fill("identifier", "alice").fill("password", "wrong\r").sees("is wrong")
			if got := tab.eval(`window.mark + " " + document.forms.length`); got != "kept 1" {
				t.Errorf("the mark and the number of forms are %q", got)
			}

			tab.fill("password", "wrong again\r")
			eventually(t, "the form is empty again", func() bool { return tab.eval(`password.value + "."`) == "." })
			tab.fill("password", "right\r").sees("Second factor").fill("totp_code", "ok\r").arrivesAt(a.URL + "/home").sees("alice")

			if name != "a Turbo frame" {
				tab.open(a.URL+"/host").fill("identifier", "single").fill("password", "right\r").sees("single").arrivesAt(a.URL + "/home")
			}
		})
	}
}

func TestBrowserFetchesFormData(t *testing.T) {
	b := newBrowser(t)
	a := testapp.New(t, middleware.Config{}).WithLogin(new(testapp.Directory).Options())

	got := b.open(a.URL+"/active").fill("identifier", "alice").fill("password", "right").await(`
		const response = await fetch(location.href, { method: "POST", body: new FormData(document.forms[0]) });
		return response.status + " " + await response.text();`)
	if got != "200 alice" {
		t.Errorf("fetch got %q", got)
	}
}

// orysSDK defines the functions with which TestBrowserOrysSDK drives Ory's JavaScript SDK.
const orysSDK = `
	const sdk = await import("/npm/@ory/client-fetch/dist/esm/index.js");
	const ory = new sdk.FrontendApi(new sdk.Configuration({
		basePath: location.origin, credentials: "include", headers: { Accept: "application/json" },
	}));

	const failureOf = async (e) => {
		const body = await e.response.json();
		return e.response.status + " " + (body.error?.id ?? body.ui.messages[0].id);
	};
	const send = async (ask, body) => {
		const flow = await ory.getLoginFlow({ id: (await ory.createBrowserLoginFlow(ask)).id });
		const csrf_token = flow.ui.nodes.find((node) => node.attributes.name === "csrf_token").attributes.value;
		return ory.updateLoginFlow({ flow: flow.id, updateLoginFlowBody: { ...body, csrf_token } })
			.then((done) => done.session.authenticator_assurance_level + (done.session_token ?? ""), failureOf);
	};
	const password = (ask, password) => send(ask, { method: "password", identifier: "alice", password });
	const code = (totp_code) => send({ aal: "aal2" }, { method: "totp", totp_code });
	const whoami = () => ory.toSession().then((session) => session.identity.id, failureOf);
	const logOut = async () => ory.updateLogoutFlow({ token: (await ory.createBrowserLogoutFlow()).logout_token });
`

func TestBrowserOrysSDK(t *testing.T) {
	b := newBrowser(t)
	for within, want := range map[time.Duration]string{
		0:           "400 4000006, aal1, alice, 400 4000008, aal2, aal2, alice, , 401 session_inactive",
		time.Minute: "400 4000006, 422 browser_location_change_required, 403 session_aal2_required, 400 4000008, aal2, aal2, alice, , 401 session_inactive",
	} {
		a := startForScripts(t, within)
		got := b.open(a.URL + "/public").await(orysSDK + `return [
			await password({}, "wrong"), await password({}, "right"), await whoami(),
			await code("000000"), await code("ok"), await password({ refresh: true }, "right"), await whoami(),
			await logOut(), await whoami(),
		].join(", ");`)
		if got != want {
			t.Errorf("with SecondFactorWithin %v:\n got %s\nwant %s", within, got, want)
		}
	}
}

func TestBrowserSinglePageApp(t *testing.T) {
	b := newBrowser(t)
	for _, within := range []time.Duration{0, time.Minute} {
		a := startForScripts(t, within)
		a.Mux.Handle("GET /spa/", http.FileServer(http.Dir("recipes")))

		b.open(a.URL+"/spa/").sees("Username").fill("identifier", "alice").fill("password", "wrong\r").sees("is wrong")
		b.fill("password", "right\r")
		if within == 0 {
			b.sees("Signed in as alice").click(`[data-loads="/aal2"]`)
		}

		b.sees("authenticator app").fill("totp_code", "0\r").sees("is wrong").fill("totp_code", "ok\r").sees("Signed in as alice")
		b.click(`[data-loads="/aal2"]`).sees("/aal2 answered: alice").checkAccessibility("the single-page app")

		// The app asks for the password again when its session has ended.
		_, err := a.RevokeAll(t.Context(), "alice")
		must(t, err)
		b.click(`[data-loads="/sudo"]`).sees("Username").fill("password", "right\r")
		if within != 0 {
			b.sees("Recovery code").fill("lookup_secret", "ok2\r")
		}

		b.sees("/sudo answered: alice").click("#logout").sees("Username")
		b.open(a.URL + "/public").sees("anonymous")
	}

	// Over plain HTTP, a browser drops every Secure cookie from a host that is not localhost.
	b = newBrowser(t, chromedp.Flag("host-resolver-rules", "MAP app.test 127.0.0.1, MAP * ~NOTFOUND"))
	a := startForScripts(t, 0)
	a.Mux.Handle("GET /spa/", http.FileServer(http.Dir("recipes")))

	b.open(strings.Replace(a.URL, "127.0.0.1", "app.test", 1) + "/spa/").sees("Username")
	b.fill("identifier", "alice").fill("password", "right\r").sees("Allow cookies")
}
