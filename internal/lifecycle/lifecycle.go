// Package lifecycle is what happens to a session in a store: it is started, found,
// reauthenticated, bound to a device, kept active, listed, imported and ended. It is the only code
// that calls a [store.Store].
//
// It may import store and the internal packages expiring, failurelog, reserved and token. It must
// never import net/http.
package lifecycle

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/reserved"
	"github.com/sessiongate/sessiongate/store"
)

// Config holds the settings of middleware.Config that matter here, with their defaults filled in.
type Config struct {
	// Store is nil if Kratos keeps the sessions. The Manager then finds them with
	// [Sessions.RemoteFinder], and calls none of the methods that need a store.
	Store store.Store

	// Usual is the lifetime of a session that has none of its own.
	Usual reserved.Lifetime

	// MaxSessions limits each identity's live sessions. Zero means that there is no limit.
	MaxSessions int

	// SecondFactorWithin is how long a pending session waits for its second factor.
	SecondFactorWithin time.Duration

	// TrustBrowserFor is how long a browser stays trusted. If it is set, the store keeps values.
	TrustBrowserFor time.Duration

	// OnEvent may be nil.
	OnEvent func(context.Context, Event)

	Log *failurelog.Log
}

// Sessions applies a Config to a store. It is safe for concurrent use.
//
// Its methods return a store's ordinary answers, such as [store.ErrNotFound] and
// [store.ErrConflict], as they are. They log any other error of the store, and wrap it in
// [ErrUnavailable].
type Sessions struct {
	*Finder

	cfg    Config
	values *valueStore // nil unless the store keeps values

	afterSecondFactor atomic.Pointer[SecondFactorFunc]
}

// New returns the Sessions for a Config that has been checked.
func New(cfg Config) *Sessions {
	s := &Sessions{
		cfg: cfg,
		Finder: &Finder{
			store:       cfg.Store,
			idleTimeout: cfg.Usual.IdleTimeout,
			outages:     &outages{log: cfg.Log},
		},
	}
	if values, ok := cfg.Store.(store.ValueStore); ok {
		s.values = &valueStore{store: values, outages: s.outages}
	}
	return s
}

// Usual returns the lifetime of a session that has none of its own.
func (s *Sessions) Usual() reserved.Lifetime {
	return s.cfg.Usual
}

// LifetimeOf returns the lifetime that a session follows.
func (s *Sessions) LifetimeOf(record *store.Record) reserved.Lifetime {
	return reserved.LifetimeIn(string(record.Session.Extra), s.cfg.Usual)
}

// Copy returns a copy of a record's session, as the application may see it.
func Copy(record *store.Record) *store.Session {
	session := record.Session.Clone()
	session.ExpiresAt = ExpiresAt(record)
	session.Extra = store.Extra(reserved.ForApplication(string(session.Extra)))
	return session
}

// ownerOf returns the Owner of a record. The Owner in its token's key will not do, because that is
// zero for an imported token.
func ownerOf(record *store.Record) store.Owner {
	return store.OwnerOf(record.Session.Identity.ID)
}

// now returns the time in the form that is stored: in UTC, and with no monotonic reading.
func now() time.Time {
	return time.Now().UTC()
}
