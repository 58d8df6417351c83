package middleware

import (
	"context"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/store"
)

// caller is who is behind a request: a session, a credential that does not count, or else a
// visitor or nobody. It never changes once it is in use. The methods below replace it.
type caller struct {
	record  *store.Record     // of the session
	err     error             // why the credential does not count
	visitor *cookie.VisitorID // nil: the one that the request's cookie names, if any

	backend.Credential
	source   Source // of the credential; zero without one
	loadedAt time.Time
}

func (s *state) caller() *caller { return s.owner.current.Load() }

// recovered reports whether the browser lost the response that replaced its token, and has the
// prompt cookie to show for it.
func (c *caller) recovered() bool { return c.record != nil && c.record.Token != c.Key }

// now reads only the monotonic clock, which takes half as long as time.Now.
func (c *caller) now() time.Time { return c.loadedAt.Add(time.Since(c.loadedAt)) }

// liveRecord returns the caller's session if that is still live.
func (s *state) liveRecord(ctx context.Context) (*store.Record, error) {
	c := s.caller()
	if c.record == nil {
		return nil, c.err
	}
	return s.recordAt(ctx, c, c.now())
}

func (s *state) recordAt(ctx context.Context, c *caller, now time.Time) (*store.Record, error) {
	latest, err := c.Sessions.StillLive(ctx, c.record, now)
	if err == nil && latest != c.record {
		err = s.reload(c.record, latest)
	}
	return latest, err
}

// reload puts a later reading of the session in old's place. nil says that the session has
// ended, which makes no visitor: the next person at this browser would inherit its values.
func (s *state) reload(old, latest *store.Record) (err error) {
	if latest == nil {
		err = ErrNoSession
	}
	if c := s.caller(); c.record == old {
		next := *c
		next.record, next.err = latest, err
		s.owner.current.CompareAndSwap(c, &next)
	}
	return err
}

// authenticated follows Login, LoginToken and Reauthenticate.
func (s *state) authenticated(record *store.Record, source Source) {
	if s != nil {
		next := &caller{record: record, source: source, loadedAt: time.Now()}
		next.Key, next.Sessions = record.Token, s.manager.sessions
		s.owner.current.Store(next)
	}
}

// loggedOut follows Logout. A client that sent a token would send it again, so it is no visitor.
func (s *state) loggedOut(sentToken bool) {
	if s != nil && sentToken {
		s.owner.current.Store(&caller{err: ErrNoSession, source: s.caller().source})
	} else if s != nil {
		s.becameVisitor("")
	}
}

// becameVisitor follows a visitor's first write.
func (s *state) becameVisitor(id cookie.VisitorID) { s.owner.current.Store(&caller{visitor: &id}) }

// revoked tells middleware further out, which may have another caller, of tokens that are now dead.
func (s *state) revoked(keys []store.TokenKey) {
	for ; s != nil; s = s.outer {
		if c := s.caller(); c.record != nil && slices.Contains(keys, c.Key) {
			_ = s.reload(c.record, nil)
		}
	}
}
