package middleware

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/oryerror"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// Check returns nil if r satisfies p, and otherwise a [*Refusal], which can write the
// response. It returns another error only if p cannot work or r's context has ended.
// Level is judged before age.
func (m *Manager) Check(r *http.Request, p Policy) error {
	if err := m.checkPolicy(p); err != nil {
		return err
	}
	s, isNew := m.stateOf(r, allSources)
	if isNew && !s.isPassive() {
		defer s.recordActivity()
	}
	if d := s.decide(r.Context(), isNew, p); d.cause != nil {
		return m.refuse(r.Context(), r, d)
	}
	return nil
}

// Require returns a gate that lets in only requests that satisfy p, and loads the
// session itself if no [Manager.Load] has. It panics if p cannot work.
func (m *Manager) Require(p Policy) func(http.Handler) http.Handler { return m.require(p, nil) }

func (m *Manager) require(p Policy, forms parts.FormKeeper) func(http.Handler) http.Handler {
	if err := m.checkPolicy(p); err != nil {
		panic(err)
	}
	return func(next http.Handler) http.Handler {
		mustHaveHandler(next)
		if inner, ok := next.(*gate); ok && inner.manager == m && (forms == nil || inner.forms == nil) {
			// Stacked gates share one look at the session and the clock.
			return &gate{m, append([]Policy{p}, inner.policies...), cmp.Or(forms, inner.forms), inner.next}
		}
		return &gate{m, []Policy{p}, forms, next}
	}
}

type gate struct {
	manager  *Manager
	policies []Policy         // the outermost first
	forms    parts.FormKeeper // nil, except at a draft's gate
	next     http.Handler
}

func (g *gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m := g.manager
	s, isNew := m.stateOf(r, allSources)
	if d := s.decide(r.Context(), isNew, g.policies...); d.cause != nil {
		err := m.refuse(r.Context(), r, d)
		if g.forms != nil && d.record != nil && d.source == Cookie {
			g.forms.Keep(w, r, d.record.Session.ID, err)
		}
		m.turnAway(w, r, s, isNew, err)
		return
	}
	switch {
	case m.cfg.AllowCaching:
	case isNew: // so no other goroutine has the state yet
		caching.ForbidWith(w.Header(), &s.caching)
	default:
		caching.Forbid(w.Header())
	}
	s.serve(w, r, isNew, g.next)
}

// RequireActive lets in only requests with a live session.
func (m *Manager) RequireActive(next http.Handler) http.Handler { return m.Require(Policy{})(next) }

// RequireAAL lets in only live sessions of at least the given level.
func (m *Manager) RequireAAL(level store.AAL) func(http.Handler) http.Handler {
	return m.Require(Policy{AAL: level})
}

// RequirePrivileged lets in only live sessions that authenticated less than maxAge
// ago: sudo mode. It panics unless maxAge is positive.
func (m *Manager) RequirePrivileged(maxAge time.Duration) func(http.Handler) http.Handler {
	if maxAge <= 0 {
		panic("sessiongate: RequirePrivileged needs a positive maxAge")
	}
	return m.Require(Policy{MaxAge: maxAge})
}

func (m *Manager) turnAway(w http.ResponseWriter, r *http.Request, s *state, isNew bool, err error) {
	refusal, ok := errors.AsType[*Refusal](err)
	switch {
	case !ok && errors.Is(err, context.DeadlineExceeded): // the client is still there
		oryerror.Unavailable.Write(w)
	case !ok:
		caching.Forbid(w.Header())
		w.WriteHeader(oryerror.StatusClientClosed)
	case m.cfg.ErrorHandler == nil:
		refusal.ServeHTTP(w, r)
	default:
		caching.Forbid(w.Header())
		s.serve(w, r, isNew, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			m.cfg.ErrorHandler(w, r, refusal)
		}))
	}
}
