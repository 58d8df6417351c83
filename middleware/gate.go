package middleware

import (
	"cmp"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/store"
)

// RequireActive returns a handler that lets in only requests with a live session.
func (m *Manager) RequireActive(next http.Handler) http.Handler {
	return m.Require(Policy{})(next)
}

// RequireAAL returns a gate that lets in only live sessions of at least the given assurance level.
func (m *Manager) RequireAAL(level store.AAL) func(http.Handler) http.Handler {
	return m.Require(Policy{AAL: level})
}

// RequirePrivileged returns a gate for sudo mode. It lets in only live sessions that authenticated
// less than maxAge ago. It panics unless maxAge is positive.
func (m *Manager) RequirePrivileged(maxAge time.Duration) func(http.Handler) http.Handler {
	if maxAge <= 0 {
		panic("sessiongate: RequirePrivileged needs a positive maxAge")
	}
	return m.Require(Policy{MaxAge: maxAge})
}

// Require returns a gate that lets in only requests that satisfy p. The gate loads the session
// itself, unless [Manager.Load] already has. It sets "Cache-Control: no-store" on the responses that
// it lets through, unless [Config.AllowCaching] is set. Require panics if p is not valid.
func (m *Manager) Require(p Policy) func(http.Handler) http.Handler {
	return m.require(p, nil)
}

// Check is the decision of a gate, for a handler that wants to make it by itself. It returns nil if
// r satisfies p. Otherwise it returns a [*Refusal], whose ServeHTTP method writes the response that
// a gate would write. It returns any other error only if p is not valid or r's context has ended.
// The level is judged before the age.
//
// For [Policy.SameUser], Check may read the start of the body, and then puts a whole body into r.Body.
// So read the body from r, or from a copy that is made afterwards.
//
// Unlike a gate, Check sets no header. If it returns nil, set "Cache-Control: no-store" on the
// response yourself. Otherwise a shared cache could give one user's page to another, and the Back
// button could show it after a logout.
func (m *Manager) Check(r *http.Request, p Policy) error {
	if err := m.checkPolicy(p); err != nil {
		return err
	}

	// If the state is new, no Load or gate is there to record the request as activity.
	s, isNew := m.stateOf(r, allSources)
	if isNew && !s.isPassive() {
		defer s.recordActivity()
	}

	if p.SameUser {
		defer s.shareBody(r, r.Body)
	}

	d := s.decide(r.Context(), r, isNew, p)
	if d.cause != nil {
		return m.refuse(r.Context(), r, d)
	}
	return nil
}

// require is Require with an optional keeper of the forms that the gate refuses.
func (m *Manager) require(p Policy, forms parts.FormKeeper) func(http.Handler) http.Handler {
	if err := m.checkPolicy(p); err != nil {
		panic(err)
	}

	return func(next http.Handler) http.Handler {
		mustHaveHandler(next)

		g := &gate{manager: m, policies: []Policy{p}, forms: forms, next: next}
		if inner, ok := next.(*gate); ok {
			g.absorb(inner)
		}
		return g
	}
}

// gate is the handler that Require returns.
type gate struct {
	manager  *Manager
	policies []Policy         // the outermost first
	forms    parts.FormKeeper // nil, except at the gate of a draft
	next     http.Handler
}

// absorb takes over the work of the gate that g wraps, if it can. Stacked gates then share one look
// at the session and at the clock.
func (g *gate) absorb(inner *gate) {
	if inner.manager != g.manager {
		return
	}

	// A gate keeps only one form, so these two stay apart. SameUser must still be judged first.
	if g.forms != nil && inner.forms != nil {
		g.policies = append(g.policies, Policy{SameUser: asksForSameUser(inner.policies)})
		return
	}

	g.policies = append(g.policies, inner.policies...)
	g.forms = cmp.Or(g.forms, inner.forms)
	g.next = inner.next
}

func (g *gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m := g.manager
	s, isNew := m.stateOf(r, allSources)

	// If r is the server's own request, the server must find its own body there afterwards. That is how it
	// tells whether part of the body is still on the connection.
	if isNew && (g.forms != nil || asksForSameUser(g.policies)) {
		body := r.Body
		defer func() { r.Body = body }()
	}

	d := s.decide(r.Context(), r, isNew, g.policies...)
	if d.cause != nil {
		err := m.refuse(r.Context(), r, d)
		isSignedIn := d.record != nil && !lifecycle.IsPending(d.record)
		if g.forms != nil && isSignedIn && d.source == Cookie {
			g.forms.Keep(w, r, d.record.Session.ID, err)
		}
		m.turnAway(w, r, s, isNew, err)
		return
	}

	if !m.cfg.AllowCaching {
		s.forbidCaching(w, isNew)
	}
	s.serve(w, r, isNew, g.next)
}

func (s *state) forbidCaching(w http.ResponseWriter, isNew bool) {
	// The state's own memory saves an allocation. It is safe to use only while the state is new,
	// because no other goroutine can have it yet.
	if isNew {
		caching.ForbidWith(w.Header(), &s.caching)
		return
	}
	caching.Forbid(w.Header())
}
