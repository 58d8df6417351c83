package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func (b *browser) withoutScripts() *browser {
	_, err := chromedp.Call(b.ctx, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
	must(b.t, err)
	return b
}

func (b *browser) arrivesAt(url string) *browser {
	b.t.Helper()
	eventually(b.t, "the browser is at "+url, func() bool { return b.eval("location.href") == url && b.text() != "" })
	return b
}

// await runs the body of an async function, and returns its result or its error as text.
func (b *browser) await(body string) string {
	b.t.Helper()
	b.eval(`window.awaited = undefined; (async () => {` + body + `})().then(String, (e) => "error: " + e).then((text) => window.awaited = "=" + text); ""`)

	var result string
	eventually(b.t, "the script ends", func() bool {
		result = b.eval(`window.awaited ?? ""`)
		return result != ""
	})
	return result[1:]
}

// checkAccessibility runs axe-core on the page, with all its rules for WCAG 2.2 AA and its best practices.
func (b *browser) checkAccessibility(name string) {
	b.t.Helper()
	axe, err := os.ReadFile(filepath.Join(nodeModules(b.t), "axe-core/axe.min.js"))
	must(b.t, err)
	if b.eval(`typeof axe`) == "undefined" {
		b.eval(string(axe) + `; ""`)
	}

	faults := b.await(`
		const report = await axe.run({ preload: false, rules: { "target-size": { enabled: true } } });
		return report.violations.map((v) => v.id + " at " + v.nodes.map((n) => n.target)).join("; ");`)
	if faults != "" {
		b.t.Errorf("%s: %s", name, faults)
	}
}

func serveHTML(mux *http.ServeMux, path, html string) {
	mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<!doctype html>"+html)
	})
}

func TestBrowserKeepsTheFragmentWithoutScripts(t *testing.T) {
	b := newBrowser(t).withoutScripts()
	cfg := middleware.Config{SecondFactorWithin: browserLimit(), AvailableAAL: testapp.AvailableAAL}
	a := testapp.New(t, cfg).WithLogin(new(testapp.Directory).Options())

	target := a.URL + "/active?year=2026#item-4"
	b.open(target).fill("identifier", "bob").fill("password", "right\r").sees("Second factor").click("#logout").sees("Username")
	if b.eval(`String(document.querySelector("[data-reveals]").offsetWidth)`) != "0" {
		t.Error("the page has a button that cannot work")
	}

	b.fill("identifier", "alice").fill("password", "wrong\r").sees("is wrong").fill("password", "right\r")
	b.sees("Second factor").fill("totp_code", "٠٠٠\r").sees("is wrong").fill("totp_code", "ok\r")
	b.arrivesAt(target).sees("alice")

	b.open(a.URL + testapp.LoginPath + "?refresh=true").sees("Confirm").click("#cancel").arrivesAt(a.URL + "/")
}

func TestBrowserHistorySignsNobodyIn(t *testing.T) {
	for name, prepare := range map[string]func(*browser) *browser{
		"with scripts":    func(b *browser) *browser { return b },
		"without scripts": (*browser).withoutScripts,
	} {
		t.Run(name, func(t *testing.T) {
			b := prepare(newBrowser(t))
			a := testapp.New(t, middleware.Config{}).WithLogin(new(testapp.Directory).Options())
			serveHTML(a.Mux, "/out", `<form method="post" action="/logout"><button>Log out</button></form>`)

			for range 8 {
				a.SendPassword("", "alice", "wrong").Want(422)
			}
			b.open(a.URL+"/active").fill("identifier", "alice").fill("password", "right\r").sees("too many tries")
			must(t, a.Flow.Unlock(t.Context(), "alice", ""))

			other := b.newTab().open(a.URL+"/active").fill("identifier", "alice").fill("password", "right\r").arrivesAt(a.URL + "/active")
			other.open(a.URL + "/out").click("button")
			eventually(t, "alice has signed out", func() bool { return other.eval("location.pathname") == "/logout" })

			want := map[string]string{"with scripts": "Sign in to your account", "without scripts": "You signed out"}[name]
			if text := b.front().do(chromedp.Reload()).sees(want).text(); strings.Contains(text, "too many") {
				t.Errorf("the page was not reloaded: %s", text)
			}
			b.open(a.URL + "/public").sees("anonymous")
		})
	}
}

func TestBrowserShowsThePassword(t *testing.T) {
	b := newBrowser(t)
	a := testapp.New(t, middleware.Config{}).WithLogin(new(testapp.Directory).Options())

	b.open(a.URL+"/active").fill("identifier", "alice").fill("password", "right")
	for _, want := range []string{"text true", "password false", "text true"} {
		b.click("[data-reveals]")
		if got := b.eval(`password.type + " " + document.querySelector("[data-reveals]").ariaPressed`); got != want {
			t.Errorf("the field and the button are %q, want %q", got, want)
		}
	}
	b.fill("password", "\r").arrivesAt(a.URL + "/active")
}

// behind serves a through a proxy that lets change alter each request and the response's first headers.
func behind(t *testing.T, a *testapp.App, change func(http.Header, *http.Request)) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		change(w.Header(), r)
		a.Load(a.Mux).ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestBrowserWithoutCookiesIsToldWhy(t *testing.T) {
	// Over plain HTTP, a browser drops every Secure cookie from a host that is not localhost.
	b := newBrowser(t, chromedp.Flag("host-resolver-rules", "MAP app.test 127.0.0.1, MAP * ~NOTFOUND"))
	a := testapp.New(t, middleware.Config{}).WithLogin(new(testapp.Directory).Options())

	site := strings.Replace(a.URL, "127.0.0.1", "app.test", 1)
	b.open(site+"/active").fill("identifier", "alice").fill("password", "right\r").sees("Allow cookies")
}

func TestBrowserRenderUnderNoReferrerOverPlainHTTP(t *testing.T) {
	b := newBrowser(t, chromedp.Flag("host-resolver-rules", "MAP app.test 127.0.0.1, MAP * ~NOTFOUND"))
	opts := new(testapp.Directory).Options()
	opts.Render = recipes.Render
	a := testapp.New(t, middleware.Config{InsecureCookie: true}).WithLogin(opts)

	site := behind(t, a, func(h http.Header, _ *http.Request) { h.Set("Referrer-Policy", "no-referrer") })
	site = strings.Replace(site, "127.0.0.1", "app.test", 1)
	b.open(site+"/active").fill("identifier", "alice").fill("password", "right\r").arrivesAt(site + "/active").sees("alice")
}

func TestBrowserPortalEmbedsThePage(t *testing.T) {
	b := newBrowser(t)
	a := testapp.New(t, middleware.Config{}).WithLogin(new(testapp.Directory).Options())
	serveHTML(a.Mux, "/portal", `<iframe src="`+testapp.LoginPath+`"></iframe>`)
	const framedTitle = `document.querySelector("iframe").contentDocument?.title ?? "blocked"`

	if title := b.open(a.URL + "/portal").eval(framedTitle); title != "blocked" {
		t.Errorf("by default, the frame shows %q", title)
	}

	site := behind(t, a, func(h http.Header, _ *http.Request) { h.Set("Content-Security-Policy", "frame-ancestors 'self'") })
	if title := b.open(site + "/portal").eval(framedTitle); title != "Sign in" {
		t.Errorf("with frame-ancestors, the frame shows %q", title)
	}
}

// startCaptchaProvider stands in for Turnstile. Its puzzle is a frame that solves itself.
func startCaptchaProvider(t *testing.T) *httptest.Server {
	var issued atomic.Int32
	var unspent sync.Map

	mux := http.NewServeMux()
	mux.HandleFunc("GET /turnstile/v0/api.js", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/javascript")
		fmt.Fprintf(w, `
			const widget = document.querySelector(".cf-turnstile");
			widget.innerHTML = '<iframe src="http://%s/puzzle"></iframe><input type="hidden" name="cf-turnstile-response">';
			addEventListener("message", (e) => { widget.lastChild.value = e.data; widget.append("Solved"); });`, r.Host)
	})
	mux.HandleFunc("GET /puzzle", func(w http.ResponseWriter, _ *http.Request) {
		token := fmt.Sprint("token", issued.Add(1))
		unspent.Store(token, true)
		fmt.Fprintf(w, `<!doctype html><script>parent.postMessage(%q, "*")</script>`, token)
	})
	mux.HandleFunc("POST /turnstile/v0/siteverify", func(w http.ResponseWriter, r *http.Request) {
		_, isUnspent := unspent.LoadAndDelete(r.PostFormValue("response"))
		fmt.Fprintf(w, `{"success":%v}`, isUnspent && r.PostFormValue("secret") == "the secret")
	})

	provider := httptest.NewServer(mux)
	t.Cleanup(provider.Close)
	return provider
}

func TestBrowserCaptcha(t *testing.T) {
	b, provider := newBrowser(t), startCaptchaProvider(t)
	captcha := recipes.Captcha{Origin: provider.URL, SiteKey: "the key", Secret: "the secret"}

	opts := new(testapp.Directory).Options()
	opts.Fields = captcha.Fields
	opts.Before = captcha.Before
	opts.Origins = []string{captcha.Origin}
	a := testapp.New(t, middleware.Config{}).WithLogin(opts)

	a.SendPassword("", "alice", "right").Want(422, "you are human")
	a.APIPassword("", "alice", "right").Want(401, "you are human")

	b.open(a.URL+"/aal2").sees("Solved").fill("identifier", "alice").fill("password", "wrong\r").sees("is wrong")
	b.sees("Solved").fill("password", "right").doubleClick("[type=submit]")
	b.sees("Second factor").fill("totp_code", "ok\r").arrivesAt(a.URL + "/aal2")

	provider.Close()
	a.SendPassword("", "alice", "right").Want(503)
}

func TestBrowserLoadsTheBrand(t *testing.T) {
	b, assets := newBrowser(t), httptest.NewServer(http.FileServer(http.Dir("../../example/static")))
	defer assets.Close()

	opts := login.Options{Password: new(testapp.Directory).Options().Password}
	opts.SiteName, opts.LogoURL, opts.StylesheetURL = "Acme", assets.URL+"/logo.svg", "/brand.css"
	a := testapp.New(t, middleware.Config{}).WithLogin(opts)
	a.Mux.HandleFunc("GET /brand.css", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/css")
		fmt.Fprint(w, printed(t, "docs/login-page.md", "css"))
	})

	got := b.open(a.URL + "/active").sees("Acme").eval(`document.images[0].naturalWidth + " " + getComputedStyle(document.querySelector("[type=submit]")).backgroundColor`)
	if got != "32 rgb(11, 107, 79)" {
		t.Errorf("the logo's width and the button's color are %s", got)
	}
	b.checkAccessibility("the branded page")
}
