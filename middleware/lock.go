package middleware

import (
	"net/http"
	"reflect"

	"github.com/sessiongate/sessiongate/internal/keyedlock"
)

// statelessRequests holds the locks of requests that have passed through no Load and no gate. A key
// is the request's ResponseWriter, or the request itself.
var statelessRequests keyedlock.Locks[any]

// unlocker releases a lock that is held.
type unlocker interface {
	Unlock()
}

// lockRequest makes the goroutines of one request take turns at its values and at its response's
// cookies. w may be nil. None of the application's callbacks may run while the lock is held, since
// they may call the Manager again.
func lockRequest(w http.ResponseWriter, r *http.Request) unlocker {
	if s := stateFrom(r.Context()); s != nil {
		// All the states of a request share one response, so they share the outermost one's lock.
		for s.outer != nil {
			s = s.outer
		}
		s.mu.Lock()
		return &s.mu
	}

	// Handlers often copy a request but keep its ResponseWriter, which is therefore the better key.
	if w != nil && reflect.ValueOf(w).Comparable() {
		return statelessRequests.Lock(w)
	}
	return statelessRequests.Lock(r)
}
