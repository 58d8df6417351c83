package middleware

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/token"
	"github.com/sessiongate/sessiongate/store"
)

// maxCookieChecks bounds the work that a request with many session cookies can cause.
const maxCookieChecks = 64

// scopeOf returns this Manager's view of r. It is new, and not yet in r's context,
// unless the innermost scope there already serves.
func (m *Manager) scopeOf(r *http.Request, sources Source) (s *scope, isNew bool) {
	outer := scopeFrom(r.Context())
	mine := outer.nearest(m)
	sameRequest := mine != nil && mine.describes(r)
	if mine != nil {
		sources &= mine.sources
		if sameRequest && mine == outer && sources == mine.sources {
			return mine, false
		}
	}
	raw := m.extract(r, sources)
	if outer == nil && sources == allSources && raw.empty() {
		return anonymous, false
	}
	s = m.newScope(r, outer, sources)
	if sameRequest && mine.credential.source&sources != 0 {
		s.credential = mine.credential
	} else {
		s.credential = m.identify(s, r, &raw)
	}
	if s.credential.source == 0 && mine != nil && mine.credential.source == 0 && slices.Equal(mine.header["Cookie"], r.Header["Cookie"]) {
		s.credential = mine.credential // the same visitor
	}
	return s, true
}

// newScope returns one with no credential.
func (m *Manager) newScope(r *http.Request, outer *scope, sources Source) *scope {
	s := &scope{Context: r.Context(), manager: m, outer: outer, sources: sources, header: r.Header, method: r.Method, loadedAt: time.Now()}
	s.credential = &s.own
	return s
}

// sourcesOf returns the sources that r's route accepts.
func (m *Manager) sourcesOf(r *http.Request) Source {
	if s := scopeFrom(r.Context()).nearest(m); s != nil {
		return s.sources
	}
	return allSources
}

// identify fills in s's own credential, or returns that of an outer scope that has
// already looked the same token up.
func (m *Manager) identify(s *scope, r *http.Request, raw *rawCredentials) *credential {
	if raw.header != "" {
		return m.identifyToken(s, Header, raw.header)
	}
	c := m.identifyCookie(s, r, raw.cookieLines)
	if c.source == 0 && raw.bearer != "" {
		return m.identifyToken(s, Bearer, raw.bearer)
	}
	return c
}

func (m *Manager) identifyToken(s *scope, source Source, tok string) *credential {
	s.own.source = source
	if key, ok := token.Key(tok); ok {
		s.own.Credential = m.backend.Token(tok, key)
		if known := s.outer.credentialFor(m, tokenSources, s.own.Key); known != nil {
			return known
		}
		m.lookUp(s)
	}
	return &s.own
}

// identifyCookie takes the first cookie that has a live session.
func (m *Manager) identifyCookie(s *scope, r *http.Request, cookieLines []string) *credential {
	c, checks, lookups := &s.own, 0, 0
	for name, value := range cookie.All(cookieLines) {
		if !m.backend.IsSessionCookie(name) {
			continue
		} else if checks++; checks > maxCookieChecks || lookups == m.backend.MaxCookies {
			break
		}
		verified, ok := m.backend.Cookie(name, value)
		if !ok || verified.Key == c.Key {
			continue
		}
		if c.source = Cookie; !m.cookieMayCount(r) {
			c.err = ErrCrossOrigin
			break
		}
		lookups++
		if known := s.outer.credentialFor(m, Cookie, verified.Key); known != nil {
			return known
		}
		c.Credential = verified
		record := m.lookUp(s)
		if c.cookie = value; record != nil {
			c.outdated = verified.Outdated(record.Session.ExpiresAt)
			break
		}
		if c.err != nil || m.recoverLostCookie(s, cookieLines) {
			break
		}
	}
	return c
}

func (m *Manager) lookUp(s *scope) *store.Record {
	record, err := s.own.Sessions.FindLive(s.Context, s.own.Key, s.loadedAt)
	return m.adopt(s, record, err)
}

// adopt makes the outcome of a look-up the request's. It returns the record if that counts.
func (m *Manager) adopt(s *scope, record *store.Record, err error) *store.Record {
	if record != nil {
		if err = m.checkDevice(s, record); err != nil {
			record = nil
		}
	}
	s.own.err, s.own.wasLive = err, record != nil
	s.own.record.Store(record)
	return record
}

// recoverLostCookie looks for the token that replaced a dead cookie's. It reports whether that
// settles the request.
func (m *Manager) recoverLostCookie(s *scope, cookieLines []string) bool {
	c := &s.own
	prompt, ok := m.cookies.Prompt(cookieLines, c.Key)
	if !ok {
		return false
	}
	next, key := prompt.NextToken(m.cookies.Token(c.cookie))
	record, err := m.sessions.Recover(s.Context, key, s.loadedAt)
	if m.adopt(s, record, err) != nil {
		c.next, c.outdated = &next, true
	}
	return record != nil || err != nil
}

// cookieMayCount applies the cross-origin check. A WebSocket handshake is a GET
// that opens a channel for writes, so it is judged as a POST.
func (m *Manager) cookieMayCount(r *http.Request) bool {
	for _, value := range r.Header["Upgrade"] {
		if strings.Contains(strings.ToLower(value), "websocket") {
			r = r.WithContext(r.Context())
			r.Method = http.MethodPost
			break
		}
	}
	return m.crossOrigin.Check(r) == nil
}
