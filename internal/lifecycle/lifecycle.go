// Package lifecycle is what happens to a session in a store: it is started, found,
// reauthenticated, bound to a device, kept active, listed, imported and ended. It is the only code that
// calls a [store.Store].
//
// It may import store, internal/token and internal/reserved, and never net/http.
package lifecycle

import (
	"context"
	"time"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// Config is the part of middleware.Config that matters here, with its defaults filled in.
type Config struct {
	Store       store.Store
	Usual       reserved.Lifetime
	MaxSessions int
	OnEvent     func(context.Context, Event) // may be nil
	Log         *failurelog.Log
}

// Sessions applies a Config to a store. It is safe for concurrent use. Its methods
// return [store.ErrNotFound], [store.ErrConflict] and [store.ErrBadCursor] as they
// are, and wrap any other failure of the store in [ErrUnavailable].
type Sessions struct {
	cfg       Config
	values    store.ValueStore // nil if the store has none
	misses    *missedDeadlines
	cacheLags bool
}

// New returns the Sessions for a checked Config.
func New(cfg Config) *Sessions {
	values, _ := cfg.Store.(store.ValueStore)
	return &Sessions{cfg: cfg, values: values, misses: &missedDeadlines{}}
}

// In returns the same rules for another server's sessions. It has no values, and its cache
// hears of no change.
func (s *Sessions) In(st store.Store) *Sessions {
	other := &Sessions{cfg: s.cfg, misses: s.misses, cacheLags: true}
	other.cfg.Store = st
	return other
}

// Usual returns the lifetime of a session that has none of its own.
func (s *Sessions) Usual() reserved.Lifetime { return s.cfg.Usual }

// LifetimeOf returns the lifetime that a session follows.
func (s *Sessions) LifetimeOf(record *store.Record) reserved.Lifetime {
	return reserved.LifetimeIn(string(record.Session.Extra), s.cfg.Usual)
}

// Copy returns a record's session as the application may see it.
func Copy(record *store.Record) *store.Session {
	session := record.Session.Clone()
	session.Extra = store.Extra(reserved.ForApplication(string(session.Extra)))
	return session
}

// now is the time as it is stored: UTC, with no monotonic reading.
func now() time.Time { return time.Now().UTC() }
