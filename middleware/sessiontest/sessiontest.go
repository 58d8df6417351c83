// Package sessiontest signs requests in for an application's own tests. The sessions are real and
// go through the real gates, but a test needs no Redis, and need not sleep for a session to age.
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

// NewManager is like [middleware.New], but uses a new memory store if cfg.Store is nil, and a
// random secret if cfg.Secrets is nil. It fails the test if a setting is invalid.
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

// Options describes the session that [SignIn] creates. The zero value describes a user who has
// just signed in with a password.
type Options struct {
	// Identity is the session's user. Its ID defaults to "test-user".
	Identity store.Identity

	// AAL is the session's level. The default is aal1. At a higher level, the session has
	// completed WebAuthn as well as a password.
	AAL store.AAL

	// Age is how long ago the user authenticated. Use it to test a route that requires a recent
	// authentication. The session is live whatever its age.
	Age time.Duration

	// Header puts the session's token into the X-Session-Token header. By default the request
	// gets a session cookie.
	Header bool
}

// SignIn stores a new session through m, and returns a copy of r that carries the session's cookie
// or token. The request may be meant for a handler or for an [http.Client]. SignIn fails the test
// if the session cannot be stored.
//
// For a route with [middleware.Policy.SameUser], pass the result to m.UserToken, and put that token into
// the request's X-Session-User header.
func SignIn(t testing.TB, m *middleware.Manager, r *http.Request, opts Options) *http.Request {
	t.Helper()

	managerParts := parts.Of(m)
	session := newSession(opts, managerParts.Sessions.Usual().Lifespan)
	tok, _ := token.New(store.OwnerOf(session.Identity.ID))
	if err := m.Import(r.Context(), tok, session); err != nil {
		t.Fatal(err)
	}

	r = r.Clone(r.Context())
	if opts.Header {
		r.Header.Set("X-Session-Token", tok)
		return r
	}

	cookie, err := managerParts.Cookies.Session(tok, session.ExpiresAt, true)
	if err != nil {
		t.Fatal(err)
	}
	r.AddCookie(cookie)
	return r
}

// newSession returns the session that opts describes, which expires one lifespan from now.
func newSession(opts Options, lifespan time.Duration) *store.Session {
	now := time.Now().UTC()
	authenticatedAt := now.Add(-opts.Age)
	level := cmp.Or(opts.AAL, store.AAL1)

	identity := opts.Identity
	identity.ID = cmp.Or(identity.ID, "test-user")

	methods := []store.Method{{
		Name:        store.MethodPassword,
		AAL:         store.AAL1,
		CompletedAt: authenticatedAt,
	}}
	if level > store.AAL1 {
		methods = append(methods, store.Method{
			Name:        store.MethodWebAuthn,
			AAL:         level,
			CompletedAt: authenticatedAt,
		})
	}

	return &store.Session{
		ID:              uuid.New(),
		Active:          true,
		AAL:             level,
		Identity:        identity,
		Methods:         methods,
		IssuedAt:        authenticatedAt,
		AuthenticatedAt: authenticatedAt,
		ExpiresAt:       now.Add(lifespan),
	}
}
