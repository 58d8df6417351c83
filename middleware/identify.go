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
	c := &s.arrived
	if tok := headerToken(r, s.sources); tok != "" {
		s.identifyToken(Header, tok)
	} else if s.sources&Cookie != 0 {
		s.identifyCookie(r)
	}
	if c.source == 0 {
		s.identifyToken(Bearer, bearerToken(r, s.sources))
	}
	if c.Sessions == nil && c.err == nil { // so it may be a visitor
		s.shareCaller(func(outer *state) bool {
			return outer.arrived.Sessions == nil && outer.arrived.err == nil && slices.Equal(outer.header["Cookie"], r.Header["Cookie"])
		})
	}
}

func (s *state) identifyToken(source Source, tok string) {
	if tok == "" {
		return
	}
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
func (s *state) identifyCookie(r *http.Request) {
	m, c, cookieLines, checks, lookups := s.manager, &s.arrived, r.Header["Cookie"], 0, 0
	for suffix, value := range cookie.WithPrefix(cookieLines, m.backend.CookiePrefix) {
		if !m.backend.IsSessionCookie(suffix) {
			continue
		} else if checks++; checks > maxCookieChecks || lookups == m.backend.MaxCookies {
			return
		}
		credential, ok := m.backend.Cookie(suffix, value)
		if !ok || credential.Key == c.Key {
			continue
		}
		if c.source = Cookie; !m.passesOriginCheck(r) {
			c.err = ErrCrossOrigin
			return
		}
		lookups++
		if c.Credential = credential; s.lookUp() || s.recoverLostCookie(cookieLines) {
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
	c := &s.arrived
	next, ok := s.manager.cookies.NextToken(cookieLines, c.Key)
	return ok && s.accept(c.Sessions.Recover(s.Context, next.Key, c.loadedAt))
}

// passesOriginCheck applies the cross-origin check. A WebSocket handshake is a GET
// that opens a channel for writes, so it is judged as a POST.
func (m *Manager) passesOriginCheck(r *http.Request) bool {
	if slices.ContainsFunc(r.Header["Upgrade"], func(v string) bool { return strings.Contains(strings.ToLower(v), "websocket") }) {
		r = r.WithContext(r.Context())
		r.Method = http.MethodPost
	}
	return m.crossOrigin.Check(r) == nil
}
