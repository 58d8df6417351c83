package middleware

import (
	"context"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/store"
)

// caller is who is behind a request. It is one of these:
//
//   - a live or pending session, if record is set;
//   - a credential that does not count, if err is set;
//   - otherwise a visitor, or nobody. A browser that came with a dead session cookie is one of these.
//
// Other goroutines may be reading a caller, so it is never changed once it is in use. The methods
// of state in this file replace it with a new one.
type caller struct {
	record *store.Record
	err    error

	// visitor is set once the request has made or ended a visitor. While it is nil, the visitor is
	// the one that the request's cookie names, if any.
	visitor *cookie.VisitorID

	backend.Credential
	source   Source // where the credential was found; zero if there is none
	loadedAt time.Time
}

// isGuest reports whether the request came with no credential, or only with ones that cannot be ours.
func (c *caller) isGuest() bool {
	return c.Sessions == nil && c.err == nil
}

// isRecovered reports whether the session was found by the browser's prompt cookie. That happens
// when the browser has lost the response that replaced its token.
func (c *caller) isRecovered() bool {
	return c.record != nil && c.record.Token != c.Key
}

// now returns the current time. It reads only the monotonic clock, which takes half as long as
// time.Now.
func (c *caller) now() time.Time {
	return c.loadedAt.Add(time.Since(c.loadedAt))
}

// caller returns the request's current caller.
func (s *state) caller() *caller {
	return s.callerState.currentCaller.Load()
}

func (s *state) setCaller(c *caller) {
	s.callerState.currentCaller.Store(c)
}

// liveRecord returns the caller's session if it is still live or pending. For a guest it returns nil
// and no error.
func (s *state) liveRecord(ctx context.Context) (*store.Record, error) {
	c := s.caller()
	if c.record == nil {
		return nil, c.err
	}
	return s.liveRecordAt(ctx, c, c.now())
}

// liveRecordAt returns c's session if it is live at now. If it has ended, it returns [ErrNoSession].
func (s *state) liveRecordAt(ctx context.Context, c *caller, now time.Time) (*store.Record, error) {
	latest, err := c.Sessions.StillLive(ctx, c.record, now)
	if err != nil {
		return nil, err
	}

	if latest != c.record {
		s.replaceRecord(c.record, latest)
	}
	if latest == nil {
		return nil, ErrNoSession
	}
	return latest, nil
}

// replaceRecord puts a later reading of the caller's session in the place of old. It does nothing
// if another goroutine has already replaced old.
//
// A latest of nil says that the session has ended. The caller then does not become a visitor,
// because the next person at this browser would inherit that visitor's values.
func (s *state) replaceRecord(old, latest *store.Record) {
	c := s.caller()
	if c.record != old {
		return
	}

	next := *c
	next.record = latest
	next.err = nil
	if latest == nil {
		next.err = ErrNoSession
	}
	s.callerState.currentCaller.CompareAndSwap(c, &next)
}

// setSession makes the rest of the request see a session that has just authenticated.
func (s *state) setSession(record *store.Record, source Source) {
	s.setCaller(&caller{
		record: record,
		Credential: backend.Credential{
			Verified: cookie.Verified{Key: record.Token},
			Sessions: s.manager.sessions.Finder,
		},
		source:   source,
		loadedAt: time.Now(),
	})
}

// clearSession makes the rest of the request see that it has logged out.
func (s *state) clearSession(sentToken bool) {
	// A client that sent a token will go on sending it, and so cannot become a visitor.
	if sentToken {
		s.setCaller(&caller{err: ErrNoSession, source: s.caller().source})
		return
	}
	s.setVisitor("")
}

// setVisitor makes the rest of the request see this visitor. An empty id stands for nobody.
func (s *state) setVisitor(id cookie.VisitorID) {
	s.setCaller(&caller{visitor: &id})
}

// dropRevoked ends every caller in ctx whose token has one of these keys. Middleware further out
// may hold a caller of its own, which would otherwise go on seeing the session.
func dropRevoked(ctx context.Context, keys []store.TokenKey) {
	for s := stateFrom(ctx); s != nil; s = s.outer {
		c := s.caller()
		if c.record != nil && slices.Contains(keys, c.Key) {
			s.replaceRecord(c.record, nil)
		}
	}
}
