package middleware

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// A Policy is what a route asks of a session. The zero Policy asks only that the session be live.
type Policy struct {
	// AAL is the lowest assurance level that is let in.
	AAL store.AAL

	// MaxAge, if set, asks for an authentication less than this long ago. If AAL is above aal1, a
	// method of that level must be this recent. That is stricter than stacking
	// [Manager.RequireAAL] and [Manager.RequirePrivileged], which a recent password satisfies.
	MaxAge time.Duration

	// HighestAvailable raises AAL to the level that the user could reach, as [Config.AvailableAAL]
	// reports it. A user who has a second factor must then use it, and others need none.
	HighestAvailable bool

	// SameUser keeps a page that one user has left open from acting as whoever signs in to that browser
	// next. A request with a session cookie must then carry its user's [Manager.UserToken], unless its
	// method is GET, HEAD or OPTIONS. If the token is missing or another user's, the request is refused
	// with [ErrOtherUser], whatever the session's level and age.
	//
	// The token may be in the header X-Session-User, or in the form's field sg_user. The handler finds
	// the body unread. A request that has its session token in a header needs no user token.
	SameUser bool
}

func (m *Manager) checkPolicy(p Policy) error {
	switch {
	case p.AAL < store.AAL0 || p.AAL > store.AAL3:
		return fmt.Errorf("sessiongate: Policy.AAL is %d, not aal0 to aal3", int(p.AAL))
	case p.MaxAge < 0:
		return errors.New("sessiongate: Policy.MaxAge is negative")
	case p.HighestAvailable && m.cfg.AvailableAAL == nil:
		return errors.New("sessiongate: Policy.HighestAvailable needs Config.AvailableAAL")
	case p.SameUser && !m.cookies.HasSecret():
		return errors.New("sessiongate: Policy.SameUser needs Config.Secrets")
	}
	return nil
}

// A decision lets a request in if its cause is nil. Otherwise it holds what the refusal needs.
type decision struct {
	cause  error
	policy Policy        // the policy that was not met
	record *store.Record // nil if there is no live session
	source Source        // where the credential was found

	// atEndpoint says that the request is for an API endpoint, whatever its headers suggest.
	atEndpoint bool
}

// decide is the one place where a request is let in. The session must be live, and must meet every
// one of the policies. isNew says that s has only just been made. r is nil for a call of CheckToken,
// which has no cookie.
func (s *state) decide(ctx context.Context, r *http.Request, isNew bool, policies ...Policy) decision {
	c := s.caller()

	record, now, err := s.confirmLive(ctx, c, isNew)
	if err != nil {
		return decision{cause: err, policy: policies[0], source: c.source}
	}

	// This comes before the level and the age, or the new user would be asked to confirm the old one's form.
	if c.source == Cookie && asksForSameUser(policies) {
		if err := s.checkSameUser(r, record.Session.Identity.ID); err != nil {
			return decision{cause: err, policy: policies[0], record: record, source: c.source}
		}
	}

	// A password alone is not a sign-in, whatever the route asks for.
	if lifecycle.IsPending(record) {
		return decision{cause: ErrLevelTooLow, policy: policies[0], record: record, source: c.source}
	}

	unmet, err := s.manager.firstUnmet(ctx, policies, record, now)
	d := decision{cause: err, policy: unmet, record: record, source: c.source}
	if d.cause == nil || !c.Sessions.MayBeBehind(record) {
		return d
	}

	// The record came from the cache in front of Kratos, and the user may have stepped up since.
	// So the refusal stands only if a fresh record is refused too.
	latest, err := c.Sessions.Reread(ctx, record, time.Now())
	if err != nil {
		d.cause = err
		return d
	}
	s.replaceRecord(record, latest)
	return s.decide(ctx, r, false, policies...)
}

func asksForSameUser(policies []Policy) bool {
	for _, p := range policies {
		if p.SameUser {
			return true
		}
	}
	return false
}

// confirmLive returns c's session, and the time at which it was found to be live or pending. If
// there is no such session, it returns the reason.
func (s *state) confirmLive(ctx context.Context, c *caller, isNew bool) (*store.Record, time.Time, error) {
	if c.record == nil {
		return nil, time.Time{}, cmp.Or(c.err, ErrNoSession)
	}

	// If this state has just found the record in a cache, no time has passed since it was checked.
	justChecked := isNew && s.callerState == s && c.record.Cached
	if justChecked {
		return c.record, c.loadedAt, nil
	}

	now := c.now()
	record, err := s.liveRecordAt(ctx, c, now)
	return record, now, err
}

// firstUnmet returns the first policy that a session does not meet, and the reason. The error is nil
// if the session meets them all.
func (m *Manager) firstUnmet(ctx context.Context, policies []Policy, record *store.Record, now time.Time) (Policy, error) {
	for _, p := range policies {
		if p.HighestAvailable {
			// The callback gets a copy, because the record is shared with other requests.
			available, err := m.availableAAL(ctx, record.Session.Clone().Identity)
			if err != nil {
				return p, err
			}
			p.AAL = max(p.AAL, available)

			// The application's callback may have been slow.
			now = time.Now()
		}

		if record.Session.AAL < p.AAL {
			return p, ErrLevelTooLow
		}
		if p.MaxAge > 0 && !m.isPrivileged(&record.Session, p, now) {
			return p, ErrNotPrivileged
		}
	}
	return Policy{}, nil
}

// isPrivileged reports whether a session has authenticated recently enough for p.
func (m *Manager) isPrivileged(session *store.Session, p Policy, now time.Time) bool {
	if !session.Privileged(p.AAL, p.MaxAge, now) {
		return false
	}
	return !m.cfg.StrictMaxAge || hasRecentMethod(session, p.MaxAge, now)
}

// hasRecentMethod reports whether the user completed any of the session's methods within maxAge.
func hasRecentMethod(session *store.Session, maxAge time.Duration, now time.Time) bool {
	for i, method := range session.Methods {
		// If the last method has no time of its own, AuthenticatedAt is its time, and the caller
		// has checked that. An earlier method cannot borrow a time that a later one has moved.
		isLast := i == len(session.Methods)-1
		if isLast && method.CompletedAt.IsZero() {
			return true
		}

		// The method's time is judged by the same rule as the time of a session.
		asOfMethod := store.Session{AuthenticatedAt: method.CompletedAt}
		if asOfMethod.Privileged(store.AAL1, maxAge, now) {
			return true
		}
	}
	return false
}

const availableAALFailed failurelog.Source = "sessiongate: Config.AvailableAAL failed"

// callbackTime bounds a call of Config.AvailableAAL. The request's own context may never end, because a
// login is seen through even if its client hangs up.
const callbackTime = 30 * time.Second

// availableAAL asks the application which level a user could reach.
func (m *Manager) availableAAL(ctx context.Context, id store.Identity) (store.AAL, error) {
	limited, cancel := context.WithTimeout(ctx, callbackTime)
	defer cancel()

	level, err := m.cfg.AvailableAAL(limited, id)
	if err == nil {
		// Only the levels aal0 to aal3 have a text.
		_, err = level.MarshalText()
	}
	if err != nil {
		return 0, m.sessions.Unavailable(ctx, availableAALFailed, fmt.Errorf("Config.AvailableAAL: %w", err))
	}
	return level, nil
}
