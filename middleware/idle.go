package middleware

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/store"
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
	for s := scopeFrom(ctx); s != nil; s = s.outer {
		s.passive.Store(true)
	}
}

func (s *scope) isPassive() bool {
	for ; s != nil; s = s.outer {
		if s.passive.Load() {
			return true
		}
	}
	return false
}

// dueForActivity returns nil for a scope that shares an outer one's credential.
func (s *scope) dueForActivity() *store.Record {
	if record := s.own.record.Load(); record != nil && s.manager.sessions.TouchIsDue(record, s.loadedAt) {
		return record
	}
	return nil
}

// recordActivitySoon writes the activity when finish is called, or before that if the
// handler is slow. It cannot be done at once: the route may turn out to be passive.
func (s *scope) recordActivitySoon(record *store.Record) (finish func()) {
	write := sync.OnceFunc(s.recordActivity)
	timer := time.AfterFunc(min(routingTime, s.manager.sessions.TouchInterval(record)), write)
	return func() {
		timer.Stop()
		write()
	}
}

func (s *scope) recordActivity() {
	if record := s.dueForActivity(); record != nil && !s.isPassive() {
		s.manager.sessions.Touch(s, record.Token)
	}
}
