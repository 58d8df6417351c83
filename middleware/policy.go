package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// Policy is what a route asks of a session. The zero value asks only that it be live.
type Policy struct {
	// AAL is the lowest level let in.
	AAL store.AAL

	// MaxAge, if set, asks for an authentication less than this long ago. With a level
	// above aal1 it asks for a method of that level as recent, which is stricter than
	// stacking [Manager.RequireAAL] and [Manager.RequirePrivileged].
	MaxAge time.Duration

	// HighestAvailable raises AAL to what [Config.AvailableAAL] says that the identity
	// could reach.
	HighestAvailable bool
}

// decision lets a request in if its cause is nil. The rest is for the refusal.
type decision struct {
	cause      error
	policy     Policy        // the one that was not met
	record     *store.Record // nil without a live session
	source     Source        // of the credential that decided
	atEndpoint bool          // the request asks an API endpoint, whatever its headers say
}

func (m *Manager) checkPolicy(p Policy) error {
	switch {
	case p.AAL < store.AAL0 || p.AAL > store.AAL3:
		return fmt.Errorf("sessiongate: Policy.AAL is %d, not aal0 to aal3", int(p.AAL))
	case p.MaxAge < 0:
		return errors.New("sessiongate: Policy.MaxAge is negative")
	case p.HighestAvailable && m.cfg.AvailableAAL == nil:
		return errors.New("sessiongate: Policy.HighestAvailable needs Config.AvailableAAL")
	}
	return nil
}

// decide is the one place where a request is let in.
func (m *Manager) decide(ctx context.Context, s *scope, isNew bool, policies ...Policy) decision {
	v := m.apply(ctx, s, isNew, policies)
	if c := s.credential; v.cause != nil && v.record != nil && c.Sessions.MayBeBehind(v.record) {
		latest, err := c.Sessions.Reread(ctx, v.record, time.Now())
		if v.cause = err; err == nil {
			c.record.CompareAndSwap(v.record, latest)
			v = m.apply(ctx, s, false, policies)
		}
	}
	v.source = s.credential.source
	return v
}

func (m *Manager) apply(ctx context.Context, s *scope, isNew bool, policies []Policy) decision {
	if s == anonymous {
		return decision{cause: ErrNoSession, policy: policies[0]}
	}
	now := s.loadedAt
	if loaded := s.own.record.Load(); !isNew || loaded == nil || !loaded.Cached { // or no time has passed
		now = s.now()
	}
	record, err := s.liveRecord(ctx, now)
	if record == nil {
		return decision{cause: cmp.Or(err, ErrNoSession), policy: policies[0]}
	}
	for _, p := range policies {
		if p.HighestAvailable {
			available, err := m.highestAvailable(ctx, record)
			if err != nil {
				return decision{cause: err, policy: p, record: record}
			}
			p.AAL, now = max(p.AAL, available), s.now()
		}
		switch {
		case record.Session.AAL < p.AAL:
			return decision{cause: ErrLevelTooLow, policy: p, record: record}
		case p.MaxAge > 0 && !m.privileged(&record.Session, p, now):
			return decision{cause: ErrNotPrivileged, policy: p, record: record}
		}
	}
	return decision{record: record}
}

func (m *Manager) privileged(s *store.Session, p Policy, now time.Time) bool {
	if !s.Privileged(p.AAL, p.MaxAge, now) {
		return false
	}
	if !m.cfg.StrictMaxAge {
		return true
	}
	for i, method := range s.Methods {
		// A method with no time counts from AuthenticatedAt, unless a later one has moved that.
		untimed := method.CompletedAt.IsZero() && i == len(s.Methods)-1
		if untimed || (&store.Session{AuthenticatedAt: method.CompletedAt}).Privileged(store.AAL1, p.MaxAge, now) {
			return true
		}
	}
	return false
}

func (m *Manager) highestAvailable(ctx context.Context, record *store.Record) (store.AAL, error) {
	level, err := m.cfg.AvailableAAL(ctx, record.Session.Clone().Identity)
	if err == nil {
		_, err = level.MarshalText()
	}
	if err != nil {
		return 0, m.sessions.Unavailable(ctx, fmt.Errorf("Config.AvailableAAL: %w", err))
	}
	return level, nil
}
