package middleware

import (
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// requestValues is what a request has learnt and changed about whose values it uses.
type requestValues struct {
	mu sync.Mutex
	// movedOn is set by a login or a logout, after which the request's cookies say nothing.
	movedOn bool
	login   *store.Record          // the session that it started
	visitor cookie.VisitorID       // the visitor that it made
	read    map[string]store.Value // nil until the first Get
}

func (c *credential) requestValues() *requestValues {
	if c.values.Load() == nil {
		c.values.CompareAndSwap(nil, &requestValues{})
	}
	return c.values.Load()
}

// handValuesOver makes the rest of a request use a new session's values or, with nil, nobody's.
func (m *Manager) handValuesOver(r *http.Request, login *store.Record) {
	if !m.usesValues.Load() || scopeFrom(r.Context()).nearest(m) == nil {
		return
	}
	s, _ := m.scopeOf(r, allSources)
	state := s.credential.requestValues()
	state.mu.Lock()
	defer state.mu.Unlock()
	state.movedOn, state.login, state.visitor, state.read = true, login, "", nil
}

// holder is a session, a visitor or, if both are zero, a client that could become a visitor.
type holder struct {
	record  *store.Record
	visitor cookie.VisitorID
}

func (h holder) key() store.Holder {
	if h.record != nil {
		return lifecycle.HolderOf(h.record)
	}
	return store.Holder{Visitor: h.visitor.Key()}
}

// holder finds whose values the call is about. The caller holds the state's lock.
func (c *valueCall) holder() (holder, error) {
	s, state := c.scope, c.state
	if state.login != nil {
		return holder{record: state.login}, nil
	}
	record, err := s.liveRecord(c.r.Context(), time.Now())
	if state.movedOn && errors.Is(err, ErrNoDeviceProof) { // a logout has ended that session
		err = nil
	}
	switch {
	case record != nil || err != nil:
		return holder{record: record}, err
	// The next person at this browser must not inherit what was meant for a session.
	case s.credential.wasLive && !state.movedOn, s.credential.source&tokenSources != 0, s.sources&Cookie == 0:
		return holder{}, ErrNoSession
	case !c.manager.cookieMayCount(c.r):
		return holder{}, ErrCrossOrigin
	case state.visitor != "" || state.movedOn:
		return holder{visitor: state.visitor}, nil
	}
	return holder{visitor: c.manager.cookies.Visitor(c.r.Header["Cookie"])}, nil
}
