package middleware

import (
	"context"
	"net/http"
	"reflect"
	"sync"
	"sync/atomic"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/keyedlock"
)

// state is what one Manager knows of one request. It is the context itself, and has room for
// all else that the request needs, so that loading takes one allocation.
type state struct {
	context.Context
	manager *Manager
	outer   *state // of middleware further out, of any Manager
	sources Source // that the route accepts
	passive atomic.Bool
	header  http.Header
	method  string

	// owner has the request's caller. It is this state, unless an outer one has already
	// looked the same credential up.
	owner   *state
	arrived caller
	current atomic.Pointer[caller]
	values  *valuesRead

	mu      sync.Mutex // see lockRequest
	caching caching.Memory
	request http.Request // the copy that carries this context
}

type stateKey struct{}

func (s *state) Value(key any) any {
	if key == (stateKey{}) {
		return s
	}
	return s.Context.Value(key)
}

// String keeps fmt, which contexts often reach, from printing the headers.
func (s *state) String() string { return "sessiongate.state" }

func stateFrom(ctx context.Context) *state {
	s, _ := ctx.Value(stateKey{}).(*state)
	return s
}

func (m *Manager) newState(ctx context.Context, outer *state, sources Source) *state {
	s := &state{Context: ctx, manager: m, outer: outer, sources: sources}
	s.owner = s
	s.current.Store(&s.arrived)
	return s
}

// of returns m's innermost state, or nil.
func (s *state) of(m *Manager) *state {
	for s != nil && s.manager != m {
		s = s.outer
	}
	return s
}

// stateOf returns m's state for r. It is new, and not yet in r's context, unless the
// innermost one there already serves.
func (m *Manager) stateOf(r *http.Request, sources Source) (s *state, isNew bool) {
	outer := stateFrom(r.Context())
	mine := outer.of(m)
	// Another request may only have borrowed the context.
	sameRequest := mine != nil && mine.method == r.Method && reflect.ValueOf(mine.header).UnsafePointer() == reflect.ValueOf(r.Header).UnsafePointer()
	if mine != nil {
		sources &= mine.sources
		if sameRequest && mine == outer && sources == mine.sources {
			return mine, false
		}
	}
	s = m.newState(r.Context(), outer, sources)
	if s.header, s.method = r.Header, r.Method; sameRequest && mine.caller().source&sources != 0 {
		s.owner = mine.owner
	} else {
		s.identify(r)
	}
	return s, true
}

// loadedState is stateOf behind Load or a gate. Elsewhere it is nil, and nothing is looked up.
func (m *Manager) loadedState(r *http.Request) (s *state) {
	if stateFrom(r.Context()).of(m) != nil {
		s, _ = m.stateOf(r, allSources)
	}
	return s
}

// sourcesOf returns the sources that r's route accepts.
func (m *Manager) sourcesOf(r *http.Request) Source {
	if s := stateFrom(r.Context()).of(m); s != nil {
		return s.sources
	}
	return allSources
}

// statelessRequests are locked by their ResponseWriter or, failing that, by themselves.
var statelessRequests keyedlock.Locks[any]

// lockRequest makes a request's goroutines take turns at its values and its response's cookies.
// None of the application's callbacks may run under the lock.
func lockRequest(w http.ResponseWriter, r *http.Request) interface{ Unlock() } {
	s := stateFrom(r.Context())
	if s == nil && w != nil && reflect.ValueOf(w).Comparable() {
		return statelessRequests.Lock(w)
	} else if s == nil {
		return statelessRequests.Lock(r)
	}
	for s.outer != nil {
		s = s.outer
	}
	s.mu.Lock()
	return &s.mu
}
