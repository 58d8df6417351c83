package middleware

import (
	"context"
	"net/http"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// Watch is [Manager.RequireActive] for event streams, WebSockets and long polls. It
// cancels the request's context within a second of the session's end, on any
// instance. [context.Cause] is then [store.ErrRevoked], [store.ErrExpired],
// [store.ErrIdle] or [store.ErrIdentityInactive], or matches [ErrStoreUnavailable] if
// the session could not be confirmed for three seconds.
//
// A step-up or refresh neither ends the watch nor raises the level that the handler
// sees. Gates around Watch, and a device's proof, are checked only when the request arrives,
// so a stream outlasts sudo mode. A watched request does not count as activity.
func (m *Manager) Watch(next http.Handler) http.Handler {
	mustHaveHandler(next)
	return m.Passive(m.RequireActive(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancelCause(r.Context())
		s, stopped := scopeFrom(ctx), make(chan struct{})
		go func() {
			defer close(stopped)
			cancel(s.credential.follow(ctx, s.credential.Sessions))
		}()
		defer func() {
			cancel(nil)
			<-stopped
		}()
		serveCopy(w, r, r.WithContext(ctx), next)
	})))
}

// follow keeps c in step with its session, and returns why that has ended. It returns
// early if ctx ends.
func (c *credential) follow(ctx context.Context, sessions *lifecycle.Sessions) error {
	record := c.record.Load()
	if record == nil {
		return store.ErrRevoked // by another goroutine of this request
	}
	err := sessions.AwaitEnd(ctx, record, func(latest *store.Record) {
		if loaded := c.record.Load(); loaded != nil {
			c.record.CompareAndSwap(loaded, asSeenWith(loaded, latest))
		}
	})
	if ctx.Err() == nil {
		c.record.Store(nil)
	}
	return err
}

// asSeenWith returns latest, less any authentication that replaced loaded's token.
// Whoever opened the stream with the old token has not proved anything new.
func asSeenWith(loaded, latest *store.Record) *store.Record {
	seen := *latest
	if s := &seen.Session; seen.Token != loaded.Token {
		seen.Token = loaded.Token
		s.AAL, s.AuthenticatedAt, s.Methods = loaded.Session.AAL, loaded.Session.AuthenticatedAt, loaded.Session.Methods
	}
	return &seen
}
