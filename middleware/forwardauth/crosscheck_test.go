package forwardauth_test

import (
	"net/http"
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
)

// forBothHandlers runs a test against New and against Routes. The function that it passes to the
// test asks about a signed-in user's GET of /a%2Fb?c=d, with more headers.
func forBothHandlers(t *testing.T, test func(t *testing.T, gateHost string, ask func(...string) testapp.Response)) {
	for _, name := range []string{"new", "routes"} {
		t.Run(name, func(t *testing.T) {
			a := testapp.New(t, middleware.Config{})
			mux := http.NewServeMux()
			mux.Handle("/", a.RequireActive(pass))
			a.Mux.Handle("/routes", forwardauth.Routes(a.Manager, mux, forwardauth.Options{}))
			a.Mux.Handle("/new", forwardauth.New(a.Manager, middleware.Policy{}, forwardauth.Options{}))

			auth := a.TokenUser("alice").Auth
			test(t, a.URL[len("http://"):], func(headers ...string) testapp.Response {
				return a.Do("GET /"+name, append(headers, auth, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /a%2Fb?c=d")...)
			})
		})
	}
}

func TestAnOriginalURLThatDisagreesIsRefused(t *testing.T) {
	forBothHandlers(t, func(t *testing.T, _ string, ask func(...string) testapp.Response) {
		for _, url := range []string{
			// The path or the query differs.
			"https://app.example/billing/",
			"https://app.example/a/b?c=d",
			"https://app.example/A%2Fb?c=d",
			"https://app.example/a%252Fb?c=d",
			"https://app.example//a%2Fb?c=d",
			"https://app.example/billing/a%2Fb?c=d",
			"https://app.example/a%2Fb",
			"https://app.example/a%2Fb?c=e",
			"https://app.example/a%2Fb?c=d#e",
			"https://app.example",
			"/billing/",

			// The host differs.
			"https://admin.example/a%2Fb?c=d",
			"https://app.example.evil.example/a%2Fb?c=d",
			"https://app.example:9443/a%2Fb?c=d",

			// The host is malformed. nginx copies it from the client's Host header.
			"https:///a%2Fb?c=d",
			"https://app.example@admin.example/a%2Fb?c=d",
			"https://admin.example:1@app.example/a%2Fb?c=d",
			"https://app.example:8443?/a%2Fb?c=d",
			"https://app.example:8443#/a%2Fb?c=d",
			"https://app.example:8443:1/a%2Fb?c=d",
			"https://app.example,admin.example/a%2Fb?c=d",
			`https://app.example\/a%2Fb?c=d`,
			"https://%61pp.example/a%2Fb?c=d",

			// The scheme is missing or wrong.
			"app.example/a%2Fb?c=d",
			"//app.example/a%2Fb?c=d",
			"://app.example/a%2Fb?c=d",
			"ftp://app.example/a%2Fb?c=d",
			"/billing/https://app.example/a%2Fb?c=d",
		} {
			t.Log(url)
			ask("X-Forwarded-Host: app.example:8443", "X-Original-URL: "+url).Want(400, "X-Original-URL").WantHeader(identity, "")
		}

		const right = "X-Original-URL: https://app.example/a%2Fb?c=d"
		for _, other := range []string{right, "X-Original-URL: ", "x-original-url: https://app.example/billing/"} {
			ask("X-Forwarded-Host: app.example", other, right).Want(400, "X-Original-URL is repeated")
		}
	})
}

func TestAnOriginalURLThatAgreesIsLetIn(t *testing.T) {
	forBothHandlers(t, func(t *testing.T, _ string, ask func(...string) testapp.Response) {
		for _, c := range []struct{ forwardedHost, origin string }{
			{"app.example", "https://app.example"},
			{"app.example", "HTTPS://App.Example."},
			{"APP.example.:443", "https://app.example"},
			{"app.example", "https://app.example:443"},
			{"app.example", "wss://app.example:"},
			{"app.example:8443", "https://app.example.:8443"},
			{"[::1]:8443", "https://[::1]:8443"},

			// nginx's $host has no port, and its $http_host may have one.
			{"app.example", "https://app.example:8443"},
			{"app.example:8443", "https://app.example"},

			// TLS has ended at a load balancer.
			{"app.example", "http://app.example"},

			// Some load balancers send only the path and query.
			{"app.example", ""},
		} {
			t.Log(c)
			ask("X-Forwarded-Proto: https", "X-Forwarded-Host: "+c.forwardedHost, "X-Original-URL: "+c.origin+"/a%2Fb?c=d").Want(200)
		}
	})
}

func TestWithoutAForwardedHostTheGatesOwnMustAgree(t *testing.T) {
	forBothHandlers(t, func(_ *testing.T, gateHost string, ask func(...string) testapp.Response) {
		ask().Want(200)
		ask("X-Original-URL: http://" + gateHost + "/a%2Fb?c=d").Want(200)

		const other = "X-Original-URL: https://admin.example/a%2Fb?c=d"
		ask(other).Want(400, "X-Original-URL", "X-Forwarded-Host is missing")
		ask(other, "X-Forwarded-Host: ").Want(400, "X-Original-URL", "X-Forwarded-Host is missing")
	})
}

func TestTheOriginalMethodMustAgree(t *testing.T) {
	forBothHandlers(t, func(_ *testing.T, _ string, ask func(...string) testapp.Response) {
		ask("X-Original-Method: GET").Want(200)
		ask("X-Original-Method: GET", "X-Original-Method: POST").Want(400, "X-Original-Method is repeated")

		for _, method := range []string{"POST", "HEAD", "get", "GET, POST"} {
			ask("X-Original-Method: "+method).Want(400, "X-Original-Method disagrees")
		}
	})
}

func TestAForgedPreflightIsRefused(t *testing.T) {
	a := start(t, middleware.Config{})
	forged := []string{"Origin: https://spa.example", "Access-Control-Request-Method: PUT", "X-Original-Method: DELETE"}

	ask(a, "/nginx", "OPTIONS /", forged...).Want(400, "X-Original-Method")
}
