package forwardauth_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
)

// This example gives three parts of an upstream different policies, and then asks about some
// requests in the way that a proxy does.
func Example() {
	// Package sessiontest stands in for the application's Manager and its login page.
	t := new(testing.T)
	sessions := sessiontest.NewManager(t, middleware.Config{})

	pass := http.HandlerFunc(forwardauth.Pass)
	mux := http.NewServeMux()
	mux.Handle("/", sessions.RequireActive(pass))
	mux.Handle("/billing/", sessions.RequireAAL(store.AAL2)(pass))
	mux.Handle("GET /public/", pass)

	// A real application serves this handler at an address that only the proxy can reach.
	gate := forwardauth.Routes(sessions, mux, forwardauth.Options{})

	ask := func(r *http.Request, path string) {
		r.Header.Set("X-Forwarded-Method", "GET")
		r.Header.Set("X-Forwarded-Uri", path)

		w := httptest.NewRecorder()
		gate.ServeHTTP(w, r)
		fmt.Printf("%s: %d %q\n", path, w.Code, w.Header().Get("X-Kratos-Authenticated-Identity-Id"))
	}

	fmt.Println("A guest:")
	guest := httptest.NewRequest("GET", "/", nil)
	ask(guest, "/public/prices")
	ask(guest, "/reports")

	fmt.Println("Alice, who has entered only her password:")
	alice := sessiontest.SignIn(t, sessions, guest, sessiontest.Options{Identity: store.Identity{ID: "alice"}})
	ask(alice, "/reports")
	ask(alice, "/billing/cards")
	ask(alice, "/BILLING%2Fcards") // Some upstreams would read this as /billing/cards.

	// Output:
	// A guest:
	// /public/prices: 200 ""
	// /reports: 401 ""
	// Alice, who has entered only her password:
	// /reports: 200 "alice"
	// /billing/cards: 403 ""
	// /BILLING%2Fcards: 403 ""
}
