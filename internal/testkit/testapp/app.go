// Package testapp is a small application on a real HTTP server, shared by the tests.
package testapp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
)

// Secret is the default cookie secret.
const Secret = "a-test-secret-of-more-than-32-bytes"

// MaxAge is how long the routes /sudo and /strict take a session for privileged.
const MaxAge = 15 * time.Minute

// App serves Mux behind Load. Its routes answer with the identity's id:
//
//	/public /active /aal2 /aal3 /sudo /strict
//
// /traits answers with the traits, /stream with the cause that ends its Watch, and
// these call the Manager with the parameters id, method and level:
//
//	/login /token /reauth /logout /trust /intent /expect
type App struct {
	*middleware.Manager
	Mux *http.ServeMux
	URL string

	// Flow is set by WithLogin.
	Flow *login.Flow

	t      testing.TB
	client *http.Client
}

// New starts an App on loopback. It fills in a store, a secret and a silent logger.
func New(t testing.TB, cfg middleware.Config) *App {
	t.Helper()
	return Serve(t, newManager(t, cfg))
}

// Serve is New for a Manager that the test has made.
func Serve(t testing.TB, m *middleware.Manager) *App {
	a := build(t, m)
	server := httptest.NewServer(a.Load(a.Mux))
	t.Cleanup(server.Close)
	a.URL, a.client.Transport = server.URL, server.Client().Transport
	return a
}

func newManager(t testing.TB, cfg middleware.Config) *middleware.Manager {
	t.Helper()
	if cfg.Secrets == nil {
		cfg.Secrets = []string{Secret}
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	return sessiontest.NewManager(t, cfg)
}

func build(t testing.TB, m *middleware.Manager) *App {
	a := &App{Manager: m, Mux: http.NewServeMux(), t: t, client: newClient()}
	a.Mux.Handle("/public", Who)
	a.Mux.Handle("/active", m.RequireActive(Who))
	a.Mux.Handle("/aal2", m.RequireAAL(store.AAL2)(Who))
	a.Mux.Handle("/aal3", m.RequireAAL(store.AAL3)(Who))
	a.Mux.Handle("/sudo", m.RequirePrivileged(MaxAge)(Who))
	a.Mux.Handle("/strict", m.Require(middleware.Policy{AAL: store.AAL2, MaxAge: MaxAge})(Who))
	a.Mux.HandleFunc("/traits", func(w http.ResponseWriter, r *http.Request) {
		if s, ok := middleware.SessionFrom(r.Context()); ok {
			_, _ = w.Write(s.Identity.Traits)
		}
	})
	a.Mux.Handle("/stream", m.Watch(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		_, _ = io.WriteString(w, context.Cause(r.Context()).Error())
	})))
	a.Mux.HandleFunc("/login", func(w http.ResponseWriter, r *http.Request) {
		grant, err := m.Login(w, r, identity(r), method(r))
		answer(w, r, grant, err)
	})
	a.Mux.HandleFunc("/token", func(w http.ResponseWriter, r *http.Request) {
		grant, err := m.LoginToken(r, identity(r), method(r))
		answer(w, r, grant, err)
	})
	a.Mux.HandleFunc("/reauth", func(w http.ResponseWriter, r *http.Request) {
		grant, err := m.Reauthenticate(w, r, identity(r).ID, method(r))
		answer(w, r, grant, err)
	})
	a.Mux.HandleFunc("/logout", func(w http.ResponseWriter, r *http.Request) {
		answer(w, r, middleware.Grant{}, m.Logout(w, r))
	})
	a.Mux.HandleFunc("/trust", func(w http.ResponseWriter, r *http.Request) {
		answer(w, r, middleware.Grant{}, m.TrustBrowser(w, r))
	})
	a.Mux.HandleFunc("/expect", m.ExpectReauthentication)
	a.Mux.HandleFunc("/intent", func(w http.ResponseWriter, r *http.Request) {
		intent, err := m.LoginIntent(r)
		answer(w, r, intent, err)
	})
	return a
}

// Who answers with the identity's id, or "anonymous".
var Who = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	name := "anonymous"
	if s, ok := middleware.SessionFrom(r.Context()); ok {
		name = s.Identity.ID
	}
	_, _ = io.WriteString(w, name)
})

func identity(r *http.Request) store.Identity {
	return store.Identity{ID: r.URL.Query().Get("id"), Traits: json.RawMessage(`{"v":0}`)}
}

func method(r *http.Request) store.Method {
	m := store.Method{Name: cmp.Or(r.URL.Query().Get("method"), "password")}
	_ = m.AAL.UnmarshalText([]byte(r.URL.Query().Get("level"))) // optional
	return m
}

func answer[T any](w http.ResponseWriter, r *http.Request, result T, err error) {
	if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
		refusal.ServeHTTP(w, r)
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	} else {
		_ = json.NewEncoder(w).Encode(result)
	}
}
