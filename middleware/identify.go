package middleware

import (
	"fmt"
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

// identify finds out who the caller is when the request arrives.
func (s *state) identify(r *http.Request) {
	c, sent := &s.arrived, s.manager.extract(r, s.sources)
	if sent.header != "" {
		s.identifyToken(Header, sent.header)
	} else if s.identifyCookie(r, sent.cookieLines); c.source == 0 && sent.bearer != "" {
		s.identifyToken(Bearer, sent.bearer)
	}
	if c.Sessions == nil && c.err == nil { // so it may be a visitor
		s.shareCaller(func(outer *state) bool {
			return outer.arrived.Sessions == nil && outer.arrived.err == nil && slices.Equal(outer.header["Cookie"], r.Header["Cookie"])
		})
	}
}

func (s *state) identifyToken(source Source, tok string) {
	c := &s.arrived
	key, wellFormed := token.Key(tok)
	if c.source = source; wellFormed {
		c.Credential = s.manager.backend.Token(tok, key)
		s.lookUp()
	}
	// A bearer token of another shape, such as a JWT, is for some other system.
	if c.record == nil && c.err == nil && (wellFormed || source == Header) {
		c.err = ErrNoSession
	}
}

// identifyCookie takes the first cookie that has a live session.
func (s *state) identifyCookie(r *http.Request, cookieLines []string) {
	m, c, checks, lookups := s.manager, &s.arrived, 0, 0
	for name, value := range cookie.All(cookieLines) {
		if !m.backend.IsSessionCookie(name) {
			continue
		} else if checks++; checks > maxCookieChecks || lookups == m.backend.MaxCookies {
			return
		}
		credential, ok := m.backend.Cookie(name, value)
		if !ok || credential.Key == c.Key {
			continue
		}
		if c.source = Cookie; !m.cookieMayCount(r) {
			c.err = ErrCrossOrigin
			return
		}
		lookups++
		if c.Credential, c.cookie = credential, value; s.lookUp() || s.recoverLostCookie(cookieLines) {
			return
		}
	}
}

// lookUp finds the credential's session, and reports whether that settles who the caller is.
func (s *state) lookUp() bool {
	c := &s.arrived
	if s.shareCaller(func(outer *state) bool {
		return outer.arrived.Key == c.Key && (outer.arrived.source == Cookie) == (c.source == Cookie)
	}) {
		return true
	}
	c.loadedAt = time.Now()
	return s.accept(c.Sessions.FindLive(s.Context, c.Key, c.loadedAt))
}

// shareCaller takes the caller of the same request further out, with all that it has done since.
func (s *state) shareCaller(arrivedAlike func(outer *state) bool) bool {
	for outer := s.outer.of(s.manager); outer != nil; outer = outer.outer.of(s.manager) {
		if outer.caller().source&^s.sources == 0 && arrivedAlike(outer.owner) {
			s.owner = outer.owner
			return true
		}
	}
	return false
}

// accept takes the outcome of a look-up. A bound session counts only with its device's proof.
func (s *state) accept(record *store.Record, err error) (settled bool) {
	c := &s.arrived
	if c.record, c.err = record, err; record == nil {
		return err != nil
	}
	var besideCookie http.Header
	if c.source == Cookie {
		besideCookie = s.header
	}
	if err := s.manager.devices.Check(&record.Session, besideCookie, c.loadedAt); err != nil {
		c.record, c.err = nil, fmt.Errorf("%w: %w", ErrNoSession, err)
	}
	return true
}

// recoverLostCookie is lookUp for the token that replaced a dead cookie's.
func (s *state) recoverLostCookie(cookieLines []string) bool {
	m, c := s.manager, &s.arrived
	prompt, ok := m.cookies.Prompt(cookieLines, c.Key)
	if !ok {
		return false
	}
	next, key := prompt.NextToken(m.cookies.Token(c.cookie))
	settled := s.accept(m.sessions.Recover(s.Context, key, c.loadedAt))
	if c.record != nil {
		c.recovered = &next
	}
	return settled
}

// cookieMayCount applies the cross-origin check. A WebSocket handshake is a GET
// that opens a channel for writes, so it is judged as a POST.
func (m *Manager) cookieMayCount(r *http.Request) bool {
	if slices.ContainsFunc(r.Header["Upgrade"], func(v string) bool { return strings.Contains(strings.ToLower(v), "websocket") }) {
		r = r.WithContext(r.Context())
		r.Method = http.MethodPost
	}
	return m.crossOrigin.Check(r) == nil
}
