package middleware

import (
	"context"
	"net/http"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/sessiongate/sessiongate/internal/caching"
)

// state is what one Manager knows about one request.
//
// A state is itself the request's context, and has room for everything else that the request
// needs. That is why loading a session takes a single allocation.
type state struct {
	context.Context

	manager *Manager
	outer   *state      // the state of middleware further out, which may be another Manager's
	sources Source      // the sources that the route accepts
	passive atomic.Bool // the request does not count as activity

	// The header and the method identify the request that this state was made for.
	header http.Header
	method string

	// callerState is the state that holds the request's caller and values. It is this state,
	// unless an outer one has already looked up the same credential.
	callerState *state

	// initialCaller is the caller when the request arrived. currentCaller points to it until the
	// request signs in or out, or its session is read again.
	initialCaller caller
	currentCaller atomic.Pointer[caller]
	values        *valuesRead

	// formUserToken is nil until the request's form has been searched for a user token.
	formUserToken atomic.Pointer[string]

	mu      sync.Mutex // see lockRequest
	caching caching.Memory
	request http.Request // the copy of the request that carries this context
}

// stateKey is the context key of the innermost state.
type stateKey struct{}

// Value implements [context.Context].
func (s *state) Value(key any) any {
	if key == (stateKey{}) {
		return s
	}

	// The state of a call of CheckToken has no request, but a state further out may have one.
	if key == (requestKey{}) && s.header != nil {
		return &s.request
	}
	return s.Context.Value(key)
}

// String keeps the request's headers, and so its token, out of any log that prints the context.
func (s *state) String() string {
	return "sessiongate.state"
}

// stateFrom returns the innermost state in ctx, or nil.
func stateFrom(ctx context.Context) *state {
	s, _ := ctx.Value(stateKey{}).(*state)
	return s
}

// newState returns a state whose caller is nobody.
func (m *Manager) newState(ctx context.Context, outer *state, sources Source) *state {
	s := &state{Context: ctx, manager: m, outer: outer, sources: sources}
	s.callerState = s
	s.currentCaller.Store(&s.initialCaller)
	return s
}

// nearestOf returns the first state that belongs to m, looking outward from s. It returns nil if
// there is none, and s itself may be nil.
func (s *state) nearestOf(m *Manager) *state {
	for s != nil && s.manager != m {
		s = s.outer
	}
	return s
}

// stateOf returns m's state for r. If the innermost state in r's context will not serve, it makes a
// new one, which is not yet in that context.
func (m *Manager) stateOf(r *http.Request, sources Source) (s *state, isNew bool) {
	innermost := stateFrom(r.Context())
	mine := innermost.nearestOf(m)

	// A route can narrow the sources that middleware further out accepts, but cannot widen them.
	if mine != nil {
		sources &= mine.sources
	}

	// Middleware further out has already done all that this call would do.
	isSameRequest := mine != nil && mine.isFor(r)
	if isSameRequest && mine == innermost && sources == mine.sources {
		return mine, false
	}

	s = m.newState(r.Context(), innermost, sources)
	s.header = r.Header
	s.method = r.Method

	// Middleware further out has found the caller, in a source that this route accepts too.
	if isSameRequest && mine.caller().source&sources != 0 {
		s.callerState = mine.callerState
		return s, true
	}

	s.identify(r)
	return s, true
}

// isFor reports whether s was made for r, or for a shallow copy of r. A different request may have
// only borrowed the context, and must be judged by its own credentials.
func (s *state) isFor(r *http.Request) bool {
	isSameMap := reflect.ValueOf(s.header).UnsafePointer() == reflect.ValueOf(r.Header).UnsafePointer()
	return isSameMap && s.method == r.Method
}

// isLoaded reports whether r has passed through m's Load, or through one of its gates.
func (m *Manager) isLoaded(r *http.Request) bool {
	return stateFrom(r.Context()).nearestOf(m) != nil
}

// loadedState returns m's state for a request that has passed through Load or a gate. For any other
// request it returns nil, and looks nothing up.
func (m *Manager) loadedState(r *http.Request) *state {
	if !m.isLoaded(r) {
		return nil
	}

	s, _ := m.stateOf(r, allSources)
	return s
}

// sourcesOf returns the sources that r's route accepts.
func (m *Manager) sourcesOf(r *http.Request) Source {
	s := stateFrom(r.Context()).nearestOf(m)
	if s == nil {
		return allSources
	}
	return s.sources
}
