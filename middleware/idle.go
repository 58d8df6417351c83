package middleware

import (
	"context"
	"net/http"
	"sync"
	"time"
)

// routingTime is how long a request has to reach a Passive or Watch further in.
const routingTime = 100 * time.Millisecond

// Passive marks a route that clients poll by themselves, so that its requests do not
// count as activity for [Config.IdleTimeout]. It works outside or inside a Load or a gate.
func (m *Manager) Passive(next http.Handler) http.Handler {
	mustHaveHandler(next)
	return m.Load(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		markPassive(r.Context())
		next.ServeHTTP(w, r)
	}))
}

func markPassive(ctx context.Context) {
	for s := stateFrom(ctx); s != nil; s = s.outer {
		s.passive.Store(true)
	}
}

func (s *state) isPassive() bool {
	for ; s != nil; s = s.outer {
		if s.passive.Load() {
			return true
		}
	}
	return false
}

// activityIsDue is false for a state that shares an outer one's caller, so a request counts once.
func (s *state) activityIsDue() bool {
	c := s.caller()
	return s.owner == s && c.record != nil && c.Sessions.TouchIsDue(c.record, c.loadedAt)
}

// recordActivitySoon writes the activity when finish is called, or before that if the
// handler is slow. It cannot be done at once: the route may turn out to be passive.
func (s *state) recordActivitySoon() (finish func()) {
	write := sync.OnceFunc(func() {
		if !s.isPassive() {
			s.recordActivity()
		}
	})
	timer := time.AfterFunc(min(routingTime, s.manager.sessions.TouchInterval(s.arrived.record)), write)
	return func() {
		timer.Stop()
		write()
	}
}

func (s *state) recordActivity() {
	if c := s.caller(); c.record != nil && s.activityIsDue() {
		c.Sessions.Touch(s, c.record.Token)
	}
}
