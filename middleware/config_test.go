package middleware_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store/memstore"
)

type (
	config = middleware.Config
	policy = middleware.Policy
)

var must = testapp.Must

func TestABadSettingNamesItself(t *testing.T) {
	for name, configs := range map[string][]config{
		"Secrets":           {{Secrets: []string{}}},
		"Secrets[0]":        {{Secrets: []string{strings.Repeat("s", 31)}}},
		"Secrets[1]":        {{Secrets: []string{testapp.Secret, strings.Repeat("s", 15)}}},
		"Lifespan":          {{Lifespan: -1}},
		"IdleTimeout":       {{IdleTimeout: -1}},
		"MaxSessions":       {{MaxSessions: -1}},
		"LoginURL":          {{LoginURL: "login"}, {LoginURL: "//host/"}, {LoginURL: "javascript:1"}, {LoginURL: "/l?aal=aal1"}},
		"DefaultReturnTo":   {{DefaultReturnTo: "home"}, {DefaultReturnTo: "//host/"}},
		"PartitionedCookie": {{PartitionedCookie: true, InsecureCookie: true}},
		"DeviceBindingPath": {
			{DeviceBindingPath: "device"}, {DeviceBindingPath: "/"}, {DeviceBindingPath: "//host/d"}, {DeviceBindingPath: "https://example.org/d"},
			{DeviceBindingPath: "/a/../d"}, {DeviceBindingPath: "/d?q"}, {DeviceBindingPath: `/d";x="`}, {DeviceBindingPath: "/ü"},
			{DeviceBindingPath: "/d", CookieDomain: "example.org"}, {DeviceBindingPath: "/d", PartitionedCookie: true}, {DeviceBindingPath: "/d", InsecureCookie: true},
		},
		"BaseURL":              {{BaseURL: "example.org"}, {BaseURL: "https://example.org/?q"}},
		"AllowedReturnURLs[1]": {{AllowedReturnURLs: []string{"https://a.example", "https://*.example"}}},
		"CookieName":           {{CookieName: "a b"}, {CookieName: "__Host-s", InsecureCookie: true}, {CookieName: "__secure-s", InsecureCookie: true}},
		"CookieDomain":         {{CookieDomain: "a b"}, {CookieName: "__Host-s", CookieDomain: "example.org"}},
		"CookiePath":           {{CookiePath: "app"}, {CookiePath: "/;"}, {CookieName: "__HOST-s", CookiePath: "/app"}},
		"CookieSameSite":       {{CookieSameSite: 9}, {CookieSameSite: http.SameSiteNoneMode, InsecureCookie: true}},
	} {
		for _, cfg := range configs {
			cfg.Store = memstore.New()
			if cfg.Secrets == nil {
				cfg.Secrets = []string{testapp.Secret}
			}
			if _, err := middleware.New(cfg); err == nil || !strings.Contains(err.Error(), "Config."+name) || strings.Contains(err.Error(), "sssss") {
				t.Errorf("error %v should name %s, and no secret", err, name)
			}
		}
	}
	if _, err := middleware.New(config{}); err == nil || !strings.Contains(err.Error(), "Config.Store") {
		t.Errorf("error %v should name Store", err)
	}
}

func TestAGateThatCannotWorkPanicsWhenBuilt(t *testing.T) {
	a := testapp.New(t, config{})
	for i, build := range []func(){
		func() { a.RequirePrivileged(0) },
		func() { a.RequireAAL(4) },
		func() { a.Require(policy{MaxAge: -1}) },
		func() { a.Require(policy{HighestAvailable: true}) },
		func() { a.Extract() },
		func() { a.Extract(middleware.Source(64)) },
		func() { a.RequireActive(nil) },
	} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("case %d did not panic", i)
				}
			}()
			build()
		}()
	}
	if err := a.Check(httptest.NewRequest("GET", "/", nil), policy{HighestAvailable: true}); err == nil || !strings.Contains(err.Error(), "AvailableAAL") {
		t.Errorf("Check: %v", err)
	}
}

func TestAWildcardIsOneLabelBelowADomainOfOnesOwn(t *testing.T) {
	for _, raw := range []string{
		"https://*", "https://*.com", "https://*.COM.", "https://*.co.uk", "https://*.com.au:8443", "https://*.github.io", "https://*.0.0.1", "https://*..org",
		"https://*.*.example.org", "https://a.*.example.org", "https://*example.org", "https://a*.example.org", "*.example.org", "https://*.example.org/*", "https://*.[::1]",
	} {
		cfg := config{Store: memstore.New(), Secrets: []string{testapp.Secret}, AllowedReturnURLs: []string{raw}}
		if _, err := middleware.New(cfg); err == nil || !strings.Contains(err.Error(), "AllowedReturnURLs[0]") {
			t.Errorf("%s: error %v", raw, err)
		}
	}
	a := testapp.New(t, config{AllowedReturnURLs: []string{"https://*.Example.org", "http://*.shop.co.uk:8080/app"}})
	for raw, allowed := range map[string]bool{
		"https://a.example.org": true, "https://A-1.example.org:443/x?y": true, "http://eu.shop.co.uk:8080/app/x": true,
		"https://example.org": false, "https://.example.org": false, "https://a.b.example.org": false, "https://aexample.org": false,
		"http://a.example.org": false, "https://a.example.org:8443": false, "https://a.example.org.evil.test": false, "https://*.example.org": false,
		"https://evil.test/.example.org": false, "https://evil.test\\.example.org": false, "https://evil.test#.example.org": false, "https://evil;.example.org": false,
		"https://a.example.org@evil.test": false, "https://evil%2Etest.example.org": false, "http://eu.shop.co.uk:8080/apple": false,
	} {
		if got := returnTo(a, raw); (got == raw) != allowed {
			t.Errorf("%s became %s", raw, got)
		}
	}
}
