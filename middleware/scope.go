package middleware

import (
	"context"
	"net/http"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/store"
)

// scope is a Manager's view of a request. It is the context itself, and holds what
// else the request needs, so that loading takes one allocation.
type scope struct {
	context.Context
	manager    *Manager // tells one Manager's scopes from another's
	outer      *scope
	credential *credential
	own        credential // used unless an outer scope's is
	header     http.Header
	method     string
	loadedAt   time.Time
	sources    Source
	passive    atomic.Bool
	caching    caching.Memory
	request    http.Request // the copy that carries this context
}

type scopeKey struct{}

func (s *scope) Value(key any) any {
	if key == (scopeKey{}) {
		return s
	}
	return s.Context.Value(key)
}

// String keeps fmt, which contexts often reach, from printing the headers.
func (s *scope) String() string { return "sessiongate.scope" }

// now reads only the monotonic clock, which takes half as long as time.Now.
func (s *scope) now() time.Time { return s.loadedAt.Add(time.Since(s.loadedAt)) }

func scopeFrom(ctx context.Context) *scope {
	s, _ := ctx.Value(scopeKey{}).(*scope)
	return s
}

// anonymous stands for any request that has no credential and no outer scope. It is
// never put into a context.
var anonymous = &scope{sources: allSources, credential: &credential{}}

func (s *scope) nearest(m *Manager) *scope {
	for s != nil && s.manager != m {
		s = s.outer
	}
	return s
}

// describes is false for another request that only borrows this one's context.
func (s *scope) describes(r *http.Request) bool {
	return s.method == r.Method && reflect.ValueOf(s.header).UnsafePointer() == reflect.ValueOf(r.Header).UnsafePointer()
}

// credentialFor returns id's earlier look-up of key from one of sources, or nil.
func (s *scope) credentialFor(m *Manager, sources Source, key store.TokenKey) *credential {
	for ; s != nil; s = s.outer {
		if c := s.credential; s.manager == m && c.source&sources != 0 && c.Key == key {
			return c
		}
	}
	return nil
}

// liveRecord returns the request's session if it is live at now.
func (s *scope) liveRecord(ctx context.Context, now time.Time) (*store.Record, error) {
	c := s.credential
	record := c.record.Load()
	if record == nil {
		return nil, c.err
	}
	latest, err := s.credential.Sessions.StillLive(ctx, record, now)
	if err == nil && latest != record {
		c.record.CompareAndSwap(record, latest)
	}
	return latest, err
}

// forget keeps the rest of the request from seeing a session that it has ended.
func (s *scope) forget(ended []store.TokenKey) {
	for ; s != nil; s = s.outer {
		if slices.Contains(ended, s.credential.Key) {
			s.credential.record.Store(nil)
		}
	}
}
