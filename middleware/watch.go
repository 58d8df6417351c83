package middleware

import (
	"context"
	"net/http"

	"github.com/sessiongate/sessiongate/store"
)

// Watch is [Manager.RequireActive] for event streams, WebSockets and long polls. It
// cancels the request's context within a second of the session's end, on any
// instance. [context.Cause] is then [store.ErrRevoked], [store.ErrExpired],
// [store.ErrIdle], [store.ErrIdentityInactive] or, from Kratos, [ErrLevelTooLow]. It matches
// [ErrStoreUnavailable] if the session could not be confirmed for three seconds.
//
// A step-up or refresh neither ends the watch nor raises the level that the handler
// sees. Gates around Watch, and a device's proof, are checked only when the request arrives,
// so a stream outlasts sudo mode. A watched request does not count as activity.
func (m *Manager) Watch(next http.Handler) http.Handler {
	mustHaveHandler(next)
	return m.Passive(m.RequireActive(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancelCause(r.Context())
		s, stopped := stateFrom(ctx), make(chan struct{})
		c := s.caller()
		go func() {
			defer close(stopped)
			cancel(s.follow(ctx, c))
		}()
		defer func() {
			cancel(nil)
			<-stopped
		}()
		serveCopy(w, r, r.WithContext(ctx), next)
	})))
}

// follow keeps the caller in step with c's session, and returns why that has ended. It returns
// early if ctx ends.
func (s *state) follow(ctx context.Context, c *caller) error {
	if c.record == nil {
		return store.ErrRevoked // by another goroutine of this request
	}
	isWatched := func(loaded *store.Record) bool { return loaded != nil && loaded.Session.ID == c.record.Session.ID }
	err := c.Sessions.AwaitEnd(ctx, c.record, func(latest *store.Record) {
		if loaded := s.caller().record; isWatched(loaded) {
			_ = s.reload(loaded, asSeenWith(loaded, latest))
		}
	})
	for loaded := s.caller().record; ctx.Err() == nil && isWatched(loaded); loaded = s.caller().record {
		_ = s.reload(loaded, nil)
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
