package kratos_test

import (
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/kratos"
	"github.com/sessiongate/sessiongate/store"
)

// This application leaves signing in to a Kratos on the same machine, and gates its own routes.
func Example() {
	sessions, err := kratos.New(kratos.Options{
		URL:        "http://127.0.0.1:4433",
		BrowserURL: "https://auth.example.org",

		// A revoked session may be let in for this long.
		CacheFor: 5 * time.Second,
	}, middleware.Config{
		BaseURL: "https://app.example.org",
	})
	if err != nil {
		log.Fatal(err)
	}

	greet := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, _ := middleware.IdentityID(r.Context())
		fmt.Fprintf(w, "Hello, %s\n", id)
	})

	// A browser that is refused is sent to Kratos's login flow, and comes back afterwards.
	mux := http.NewServeMux()
	mux.Handle("GET /account", sessions.RequireActive(greet))
	mux.Handle("GET /billing", sessions.RequireAAL(store.AAL2)(greet))

	log.Fatal(http.ListenAndServe("127.0.0.1:8080", mux))
}
