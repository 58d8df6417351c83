package e2e

import (
	"fmt"
	"html/template"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
)

// servePagesThatPost serves each page at /page/<name>, and the route that they post to. It returns the
// users whose profiles that route has changed.
func servePagesThatPost(a *testapp.App, pages map[string]string) <-chan string {
	for name, html := range pages {
		page := template.Must(template.New(name).Parse("<!doctype html>" + html + "<p>Page of {{.User}}"))

		a.Mux.HandleFunc("GET /page/"+name, func(w http.ResponseWriter, r *http.Request) {
			user, _ := middleware.IdentityID(r.Context())
			_ = page.Execute(w, map[string]string{"User": user, "UserToken": a.UserToken(r)})
		})
	}

	changed := make(chan string, len(pages))
	a.Mux.Handle("POST /profile", a.Require(testapp.SameUser)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		user, _ := middleware.IdentityID(r.Context())
		changed <- user
		w.WriteHeader(http.StatusNoContent)
	})))
	return changed
}

func TestBrowserStaleTabs(t *testing.T) {
	const (
		htmx2 = `<script src="/npm/htmx2/dist/htmx.js"></script>`
		htmx4 = `<script src="/npm/htmx.org/dist/htmx.js"></script>`
		turbo = `<script src="/npm/@hotwired/turbo/dist/turbo.es2017-umd.js"></script>`
	)

	var blocks []string
	for _, match := range regexp.MustCompile("(?s)```html\n(.*?)```").FindAllStringSubmatch(testkit.ReadFile(t, "docs/stale-tabs.md"), -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) != 4 {
		t.Fatalf("the docs print %d blocks of HTML, want 4", len(blocks))
	}
	form, htmxButton, htmx2Config, script := blocks[0], blocks[1], blocks[2], blocks[3]

	pages := map[string]string{
		"form":        form,
		"upload":      strings.Replace(form, "<form ", `<form enctype="multipart/form-data" `, 1),
		"htmx2":       htmx2Config + htmx2 + htmxButton,
		"htmx4":       htmx4 + htmxButton,
		"turbo":       turbo + form,
		"turbo-frame": turbo + `<turbo-frame id="profile">` + form + `</turbo-frame>`,
		"fetch":       script,
	}

	a := testapp.New(t, middleware.Config{})
	serveNodeModules(t, a.Mux)
	changed := servePagesThatPost(a, pages)
	b := newBrowser(t).open(a.URL + "/public")

	// Another tab's login replaces the cookie in the same way.
	signIn := func(user string) {
		b.await(fmt.Sprintf(`await fetch("/login?id=%s", { method: "POST" });`, user))
	}

	for name := range pages {
		signIn("alice")
		b.open(a.URL + "/page/" + name).sees("Page of alice")
		signIn("bob")

		b.click("button").sees("Nothing was changed")
		if len(changed) > 0 {
			t.Fatalf("%s: a stale page has changed the profile of %s", name, <-changed)
		}

		if name == "form" {
			b.checkAccessibility("the page that refuses a stale form")
		}

		b.click("a").sees("Page of bob").click("button")
		eventually(t, name+" is let in", func() bool { return len(changed) > 0 })
		if user := <-changed; user != "bob" {
			t.Errorf("%s: bob's page has changed the profile of %s", name, user)
		}
	}
}

func TestBrowserManyTabsOfTheExample(t *testing.T) {
	b := newBrowser(t)
	site, _ := startExample(t)

	// With type="email", Chromium would register this address with its domain in Punycode.
	const email = "anna@bücher.example"
	b.open(site + "/settings/key").sees("No account yet?").click(`nav a[href^="/register"]`).sees("Create account")
	b.fill("identifier", email).fill("password", demoPassword+"\r").arrivesAt(site + "/settings/key")

	// A browser opens six connections to a site, so the seventh tab would hang if each had a stream.
	var tabs []*browser
	for range 7 {
		tabs = append(tabs, b.newTab().open(site+"/account").sees(email))
	}

	last := tabs[len(tabs)-1]
	last.click("#logout").sees("You have logged out")
	for _, tab := range tabs[:len(tabs)-1] {
		tab.sees("No account yet?")
	}

	last.open(site + "/account").signIn().sees("Your account")
	b.front().click("main button").sees("Nothing was changed").picture("stale")

	last.front().click("#logout").sees("You have logged out")
	last.open(site+"/account").fill("identifier", email).fill("password", demoPassword+"\r").sees("Signed in as " + email)
}
