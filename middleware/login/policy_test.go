package login_test

import (
	"html/template"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
)

func TestThePageIsBranded(t *testing.T) {
	a, _ := startWith(t, config{}, func(o *login.Options) {
		o.SiteName = "Acme <Ltd>"
		o.LogoURL = "https://cdn.example:8443/logo.svg?v=1"
		o.StylesheetURL = "/brand.css?font=a:400;700"
		o.Origins = []string{"https://captcha.example/"}
		o.Fields = func(_ *http.Request, p login.Page, method string) template.HTML {
			return template.HTML("<i>" + p.Step + " " + method + "</i>")
		}
	})

	res := a.Do("GET "+page).Want(200, "Sign in · Acme &lt;Ltd&gt;</title>", `src="https://cdn.example:8443/logo.svg?v=1"`,
		`href="/brand.css?font=a:400;700"`, "<i>sign_in password</i>")
	for _, want := range []string{
		"' 'self' https://captcha.example; script-src 'sha256-",
		"' https://captcha.example; img-src data: https://cdn.example:8443 'self' https://captcha.example;",
		"frame-src https://captcha.example;", "frame-ancestors 'none'",
	} {
		if policy := res.Header.Get("Content-Security-Policy"); !strings.Contains(policy, want) {
			t.Errorf("the policy %q lacks %q", policy, want)
		}
	}

	a.Do("GET "+page+stepUp, a.SignIn("alice")).Want(200, "second_factor totp<", "second_factor lookup_secret<", "second_factor logout<")
}

func TestNewRefusesWhatCouldChangeThePolicy(t *testing.T) {
	m := sessiontest.NewManager(t, config{})
	wantRefused := func(name, value string, set func(*login.Options)) {
		t.Helper()
		opts := new(testapp.Directory).Options()
		set(&opts)
		if _, err := login.New(m, opts); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s is %q: error %v", name, value, err)
		}
	}

	for _, bad := range []string{
		"*", "https:", "https://", "'unsafe-inline'", "'self'", "a.example", "//a.example/x", `/\a.example`, "/\t/a.example",
		"https://*", "https://*.a.example/x", "https://a.example:*/x", "https://a.example; script-src *", "https://a.example;x",
		"https://a.example,b", "https://a.example/x;y", "https://a.example/x 'unsafe-inline'", "https://a.example/x\n",
		"https://u@a.example/x", "https://a.example%2f/x", "https://ä.example/x", "https://[::1]/x", "/x\u2028",
		"javascript:alert(1)", "data:text/css,a", "ftp://a.example/x",
	} {
		wantRefused("LogoURL", bad, func(o *login.Options) { o.LogoURL = bad })
		wantRefused("StylesheetURL", bad, func(o *login.Options) { o.StylesheetURL = bad })
		wantRefused("Origins[1]", bad, func(o *login.Options) { o.Origins = []string{"https://a.example", bad} })
	}
	for _, bad := range []string{"", "/", "https://a.example/x", "https://a.example?x", "https://*.a.example"} {
		wantRefused("Origins[0]", bad, func(o *login.Options) { o.Origins = []string{bad} })
	}
}

// headersOfPage returns the page's headers, in an application that has set some for its whole site.
func headersOfPage(t *testing.T, hasRender bool, siteWide http.Header) http.Header {
	opts := new(testapp.Directory).Options()
	if hasRender {
		opts.Render = func(io.Writer, *http.Request, login.Page) error { return nil }
	}
	flow, err := login.New(sessiontest.NewManager(t, config{}), opts)
	testapp.Must(t, err)

	w := httptest.NewRecorder()
	w.HeaderMap = siteWide.Clone() //nolint:staticcheck // This is the simplest way to set them all.
	flow.Browser().ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	return w.Header()
}

func TestTheApplicationDecidesWhoMayFrameThePage(t *testing.T) {
	const csp, options = "Content-Security-Policy", "X-Frame-Options"

	for _, c := range []struct {
		siteWide      http.Header
		wantAncestors []string
		wantOptions   string
	}{
		{http.Header{csp: {"script-src 'self'"}}, []string{"'none'"}, "DENY"},
		{http.Header{options: {"SAMEORIGIN"}}, []string{"'self'"}, "SAMEORIGIN"},
		{http.Header{csp: {"img-src *;\tFrame-Ancestors  https://a.example ; frame-ancestors *"}}, []string{"https://a.example"}, ""},
		{http.Header{csp: {"img-src *, frame-ancestors *", "frame-ancestors 'self'"}}, []string{"*", "'self'"}, ""},
	} {
		h := headersOfPage(t, false, c.siteWide)

		var ancestors []string
		for _, policy := range h[csp] {
			_, sources, _ := strings.Cut(strings.ToLower(policy), "frame-ancestors ")
			ancestors = append(ancestors, sources)
		}
		if !slices.Equal(ancestors, c.wantAncestors) || h.Get(options) != c.wantOptions || !strings.HasPrefix(h.Get(csp), "default-src 'none'") {
			t.Errorf("under %v, the page has %v", c.siteWide, h)
		}

		h = headersOfPage(t, true, c.siteWide)
		if !slices.Equal(h[csp], c.siteWide[csp]) || h.Get(options) != c.wantOptions {
			t.Errorf("under %v, a Render has %v", c.siteWide, h)
		}
	}
}

func TestARendersFormKeepsItsOrigin(t *testing.T) {
	for siteWide, want := range map[string]string{
		"no-referrer":                "same-origin",
		"origin, No-Referrer":        "same-origin",
		"no-referrer-when-downgrade": "no-referrer-when-downgrade",
	} {
		if got := headersOfPage(t, true, http.Header{"Referrer-Policy": {siteWide}}).Get("Referrer-Policy"); got != want {
			t.Errorf("%q became %q, want %q", siteWide, got, want)
		}
	}
}
