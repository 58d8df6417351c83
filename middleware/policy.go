package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sessiongate/sessiongate/internal/failurelog"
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
func (s *state) decide(ctx context.Context, isNew bool, policies ...Policy) decision {
	c := s.caller()
	d := decision{cause: cmp.Or(c.err, ErrNoSession), policy: policies[0], source: c.source}
	if c.record == nil {
		return d
	}
	now := c.loadedAt
	if d.record = c.record; !isNew || s.owner != s || !c.record.Cached { // or no time has passed
		now = c.now()
		if d.record, d.cause = s.recordAt(ctx, c, now); d.record == nil {
			return d
		}
	}
	if d.policy, d.cause = s.manager.firstUnmet(ctx, policies, d.record, now); d.cause != nil && c.Sessions.MayBeBehind(d.record) {
		latest, err := c.Sessions.Reread(ctx, d.record, time.Now())
		if d.cause = err; err == nil {
			_ = s.reload(d.record, latest)
			return s.decide(ctx, false, policies...)
		}
	}
	return d
}

func (m *Manager) firstUnmet(ctx context.Context, policies []Policy, record *store.Record, now time.Time) (Policy, error) {
	for _, p := range policies {
		if p.HighestAvailable {
			available, err := m.highestAvailable(ctx, record)
			if err != nil {
				return p, err
			}
			p.AAL, now = max(p.AAL, available), time.Now()
		}
		switch {
		case record.Session.AAL < p.AAL:
			return p, ErrLevelTooLow
		case p.MaxAge > 0 && !m.privileged(&record.Session, p, now):
			return p, ErrNotPrivileged
		}
	}
	return Policy{}, nil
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

const availableAALFailed failurelog.Source = "sessiongate: Config.AvailableAAL failed"

func (m *Manager) highestAvailable(ctx context.Context, record *store.Record) (store.AAL, error) {
	level, err := m.cfg.AvailableAAL(ctx, record.Session.Clone().Identity)
	if err == nil {
		_, err = level.MarshalText()
	}
	if err != nil {
		return 0, m.sessions.Unavailable(ctx, availableAALFailed, fmt.Errorf("Config.AvailableAAL: %w", err))
	}
	return level, nil
}
