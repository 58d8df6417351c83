package middleware

import (
	"context"
	"net/http"

	"github.com/sessiongate/sessiongate/store"
)

// Watch is like [Manager.RequireActive] for event streams, WebSockets and long polls. It also cancels
// the request's context when the session ends, even if it was ended on another instance. That takes
// less than a second with a store. With Kratos, which is polled, it takes up to ten seconds.
//
// [context.Cause] then returns [store.ErrRevoked], [store.ErrExpired], [store.ErrIdle] or
// [store.ErrIdentityInactive]. With Kratos it may also return [ErrLevelTooLow]. If the session could
// not be confirmed for three seconds, the cause matches [ErrStoreUnavailable].
//
// A step-up or a refresh does not end the watch, and does not raise the level that the handler sees.
// Gates around Watch, and a device's proof, are checked only when the request arrives, so a stream
// can outlast sudo mode. A watched request does not count as activity for [Config.IdleTimeout].
//
// Over HTTP/1.1, a browser opens at most six connections to a site, and an event stream holds one of
// them. Six tabs with a stream each would hang the whole site in that browser. So serve HTTP/2, or let
// only one tab hold the stream.
func (m *Manager) Watch(next http.Handler) http.Handler {
	mustHaveHandler(next)

	watched := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		serveWatched(w, r, next)
	})
	return m.Passive(m.RequireActive(watched))
}

// serveWatched serves a request that a gate has let in, with a context that ends with its session.
func serveWatched(w http.ResponseWriter, r *http.Request, next http.Handler) {
	ctx, cancel := context.WithCancelCause(r.Context())
	s := stateFrom(ctx)
	c := s.caller()

	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		cancel(s.follow(ctx, c))
	}()

	// The goroutine must not outlive the request.
	defer func() {
		cancel(nil)
		<-stopped
	}()

	serveCopy(w, r, r.WithContext(ctx), next)
}

// follow keeps the request's caller in step with c's session until that session ends, and returns the
// reason. It returns early if ctx ends.
func (s *state) follow(ctx context.Context, c *caller) error {
	if c.record == nil {
		// Another goroutine of this request has logged out since the gate let it in.
		return store.ErrRevoked
	}

	// The handler may sign in as someone else, and that session must be left alone.
	watchedRecord := func() *store.Record {
		loaded := s.caller().record
		if loaded == nil || loaded.Session.ID != c.record.Session.ID {
			return nil
		}
		return loaded
	}

	reason := c.Sessions.AwaitEnd(ctx, c.record, func(latest *store.Record) {
		if loaded := watchedRecord(); loaded != nil {
			s.replaceRecord(loaded, withoutNewAuthentication(loaded, latest))
		}
	})

	// The handler must no longer see the session. This is a loop because replaceRecord does nothing
	// if another goroutine has just replaced the record.
	for ctx.Err() == nil {
		loaded := watchedRecord()
		if loaded == nil {
			break
		}
		s.replaceRecord(loaded, nil)
	}
	return reason
}

// withoutNewAuthentication returns latest without any authentication that has replaced loaded's token.
// Whoever opened the stream with the old token has not proved anything new.
func withoutNewAuthentication(loaded, latest *store.Record) *store.Record {
	seen := *latest
	if seen.Token == loaded.Token {
		return &seen
	}

	seen.Token = loaded.Token
	seen.Session.AAL = loaded.Session.AAL
	seen.Session.AuthenticatedAt = loaded.Session.AuthenticatedAt
	seen.Session.Methods = loaded.Session.Methods
	return &seen
}
