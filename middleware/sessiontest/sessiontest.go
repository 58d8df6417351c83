// Package sessiontest signs requests in for an application's own tests. The sessions
// are real and go through the real gates, with no Redis and no sleeping.
//
// It imports middleware, store and memstore. Only tests should import it.
package sessiontest

import (
	"cmp"
	"crypto/rand"
	"net/http"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// NewManager is [middleware.New] with a memory store and a random secret wherever cfg
// has none. It fails the test on a bad setting.
func NewManager(t testing.TB, cfg middleware.Config) *middleware.Manager {
	t.Helper()
	if cfg.Store == nil {
		cfg.Store = memstore.New()
	}
	if cfg.Secrets == nil {
		cfg.Secrets = []string{rand.Text() + rand.Text()}
	}
	m, err := middleware.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

// Options describes a session. The zero value is one that has just signed in with a password.
type Options struct {
	// Identity's ID defaults to "test-user".
	Identity store.Identity
	// AAL defaults to aal1.
	AAL store.AAL
	// Age is how long ago the session's methods were completed. The session is live
	// however old it is.
	Age time.Duration
	// Header sends the token in X-Session-Token. The default is the cookie.
	Header bool
}

// SignIn stores a new session through m, and returns a copy of r that carries it. The
// request may be for a handler or for a client.
func SignIn(t testing.TB, m *middleware.Manager, r *http.Request, opts Options) *http.Request {
	t.Helper()
	inside, now := parts.Of(m), time.Now().UTC()
	then := now.Add(-opts.Age)
	s := &store.Session{
		ID: uuid.New(), Active: true, AAL: cmp.Or(opts.AAL, store.AAL1), Identity: opts.Identity,
		IssuedAt: then, AuthenticatedAt: then, ExpiresAt: now.Add(inside.Sessions.Usual().Lifespan),
		Methods: []store.Method{{Name: store.MethodPassword, AAL: store.AAL1, CompletedAt: then}},
	}
	s.Identity.ID = cmp.Or(s.Identity.ID, "test-user")
	if s.AAL > store.AAL1 {
		s.Methods = append(s.Methods, store.Method{Name: store.MethodWebAuthn, AAL: s.AAL, CompletedAt: then})
	}
	tok, _ := token.New(store.OwnerOf(s.Identity.ID))
	if err := m.Import(r.Context(), tok, s); err != nil {
		t.Fatal(err)
	}

	r = r.Clone(r.Context())
	if opts.Header {
		r.Header.Set("X-Session-Token", tok)
		return r
	}
	cookie, err := inside.Cookies.Session(tok, s.ExpiresAt, true)
	if err != nil {
		t.Fatal(err)
	}
	r.AddCookie(cookie)
	return r
}
