package middleware_test

import (
	"context"
	"errors"
	"expvar"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// signIn returns a Manager, and a request from a user who has given a password.
func signIn(cfg middleware.Config) (*middleware.Manager, *http.Request) {
	cfg.Store, cfg.Secrets = memstore.New(), []string{"32 or more random bytes, kept out of the source"}
	sessions, err := middleware.New(cfg)
	if err != nil {
		log.Fatal(err)
	}
	r := httptest.NewRequest("GET", "/billing", nil)
	grant, err := sessions.LoginToken(r, store.Identity{ID: "user-1"}, store.Method{Name: store.MethodPassword})
	if err != nil {
		log.Fatal(err)
	}
	r.Header.Set("X-Session-Token", grant.Token)
	return sessions, r
}

// A route asks for a second factor, and lets the client in once it has stepped up.
func Example() {
	sessions, r := signIn(middleware.Config{})
	billing := sessions.RequireAAL(store.AAL2)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if s, ok := middleware.SessionFrom(r.Context()); ok {
			fmt.Println("invoices of", s.Identity.ID)
		}
	}))

	w := httptest.NewRecorder()
	billing.ServeHTTP(w, r)
	fmt.Println(w.Code, w.Header().Get("Ory-Error-Id"))

	// The application has checked a TOTP code.
	grant, err := sessions.Reauthenticate(httptest.NewRecorder(), r, "user-1", store.Method{Name: store.MethodTOTP})
	if err != nil {
		log.Fatal(err)
	}
	r.Header.Set("X-Session-Token", grant.Token)
	billing.ServeHTTP(httptest.NewRecorder(), r)
	// Output:
	// 403 session_aal2_required
	// invoices of user-1
}

func ExampleManager_Check() {
	sessions, r := signIn(middleware.Config{})
	err := sessions.Check(r, middleware.Policy{AAL: store.AAL2, MaxAge: 5 * time.Minute})
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		fmt.Println(errors.Is(err, middleware.ErrLevelTooLow), refusal.RedirectURL)
	}
	// Output: true /self-service/login/browser?aal=aal2&return_to=%2Fbilling
}

func ExampleManager_LoginIntent() {
	sessions, r := signIn(middleware.Config{})
	r.URL.RawQuery = "aal=aal2&return_to=https://elsewhere.example/"
	intent, err := sessions.LoginIntent(r)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(intent.Ask, intent.Session.Identity.ID, intent.ReturnTo)
	// Output: aal2 user-1 /
}

func ExampleManager_Watch() {
	sessions, r := signIn(middleware.Config{})
	stream := sessions.Watch(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if _, err := sessions.RevokeAll(r.Context(), "user-1"); err != nil { // or on any other instance
			log.Fatal(err)
		}
		<-r.Context().Done()
		fmt.Println(context.Cause(r.Context()))
	}))
	stream.ServeHTTP(httptest.NewRecorder(), r)
	// Output: the session was revoked
}

// The event hook feeds an audit log and a counter.
func ExampleEvent() {
	audit := slog.New(slog.NewTextHandler(os.Stdout, &slog.HandlerOptions{ReplaceAttr: withoutWhatVaries}))
	counts := new(expvar.Map) // or a Prometheus counter with the labels kind and reason

	sessions, r := signIn(middleware.Config{OnEvent: func(ctx context.Context, e middleware.Event) {
		audit.InfoContext(ctx, string(e.Kind), "identity", e.IdentityID, "session", e.SessionID, "reason", e.Reason)
		counts.Add(string(e.Kind)+":"+e.Reason, 1)
	}})
	sessions.RequireAAL(store.AAL2)(http.NotFoundHandler()).ServeHTTP(httptest.NewRecorder(), r)
	fmt.Println(counts)
	// Output:
	// level=INFO msg=login identity=user-1 reason=""
	// level=INFO msg=refusal identity=user-1 reason=session_aal2_required
	// {"login:": 1, "refusal:session_aal2_required": 1}
}

func withoutWhatVaries(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey || a.Key == "session" {
		return slog.Attr{}
	}
	return a
}
