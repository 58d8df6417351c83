package middleware

import (
	"context"
	"net/http"
	"sync"
	"time"
)

// routingTime is how long a request has to reach a Passive or a Watch further in, before it is
// counted as activity.
const routingTime = 100 * time.Millisecond

// Passive marks a route that clients poll by themselves. Its requests do not count as activity for
// [Config.IdleTimeout], so an open tab does not keep a session alive. Passive works both outside and
// inside [Manager.Load] or a gate.
func (m *Manager) Passive(next http.Handler) http.Handler {
	mustHaveHandler(next)

	return m.Load(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		markPassive(r.Context())
		next.ServeHTTP(w, r)
	}))
}

// markPassive keeps every state in ctx from recording the request as activity.
func markPassive(ctx context.Context) {
	for s := stateFrom(ctx); s != nil; s = s.outer {
		s.passive.Store(true)
	}
}

// isPassive reports whether s, or any state further out, has been marked as passive.
func (s *state) isPassive() bool {
	for ; s != nil; s = s.outer {
		if s.passive.Load() {
			return true
		}
	}
	return false
}

// activityIsDue reports whether s is to record its request as activity. A state that shares an outer
// state's caller leaves this to that state, so that a request counts only once.
func (s *state) activityIsDue() bool {
	c := s.caller()
	return s.callerState == s && c.record != nil && s.manager.sessions.TouchIsDue(c.record, c.loadedAt)
}

// recordActivitySoon records the activity when finish is called, or earlier if the handler is slow.
// It cannot do so at once, because the route may yet turn out to be passive.
func (s *state) recordActivitySoon() (finish func()) {
	record := sync.OnceFunc(func() {
		if !s.isPassive() {
			s.recordActivity()
		}
	})

	delay := min(routingTime, s.manager.sessions.TouchInterval(s.initialCaller.record))
	timer := time.AfterFunc(delay, record)

	return func() {
		timer.Stop()
		record()
	}
}

func (s *state) recordActivity() {
	c := s.caller()
	if c.record != nil && s.activityIsDue() {
		s.manager.sessions.Touch(s, c.record.Token)
	}
}
