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

// maxCookieChecks is how many of a request's session cookies are verified.
const maxCookieChecks = 64

// identify finds out who the caller is when a request arrives, and fills in s.initialCaller. It
// tries the sources in order, and the first one that has a credential decides.
func (s *state) identify(r *http.Request) {
	c := &s.initialCaller

	s.identifyToken(Header, headerToken(r, s.sources))
	if c.source == 0 && s.sources&Cookie != 0 {
		s.identifyCookie(r)
	}
	if c.source == 0 {
		s.identifyToken(Bearer, bearerToken(r, s.sources))
	}

	// Middleware further out may have made this guest a visitor, or signed it in.
	if c.isGuest() {
		s.shareOuterCaller(func(outer *state) bool {
			return outer.initialCaller.isGuest() && slices.Equal(outer.header["Cookie"], r.Header["Cookie"])
		})
	}
}

// identifyToken looks up the session of a token. An empty token is no credential.
func (s *state) identifyToken(source Source, tok string) {
	if tok == "" {
		return
	}

	c := &s.initialCaller
	c.source = source

	key, wellFormed := token.Key(tok)
	if !wellFormed && source == Bearer {
		// A bearer token of another shape, such as a JWT, is meant for some other system.
		return
	}
	if wellFormed {
		c.Credential = s.manager.backend.Token(tok, key)
		s.lookUp()
	}

	if c.record == nil && c.err == nil {
		c.err = ErrNoSession
	}
}

// identifyCookie takes the first session cookie that has a live session. A browser may send several
// of one name, for example if they were set for different paths or domains.
//
// Two limits bound the work that a request with many cookies can cause. Anyone can make up cookies,
// and each costs a signature check, so at most maxCookieChecks are verified. Each one that passes
// costs a call to the store, so even fewer are looked up.
func (s *state) identifyCookie(r *http.Request) {
	backend := &s.manager.backend
	c := &s.initialCaller
	cookieLines := r.Header["Cookie"]

	var checks, lookups int
	for suffix, value := range cookie.WithPrefix(cookieLines, backend.CookiePrefix) {
		if !backend.IsSessionCookie(suffix) {
			continue
		}
		if checks == maxCookieChecks || lookups == backend.MaxCookies {
			return
		}

		checks++
		credential, ok := backend.Cookie(suffix, value)
		if !ok || credential.Key == c.Key {
			// The cookie is not ours, or it repeats the one that was just looked up.
			continue
		}

		c.source = Cookie
		if !s.manager.passesOriginCheck(r) {
			c.err = ErrCrossOrigin
			return
		}

		lookups++
		c.Credential = credential
		if s.lookUp() {
			return
		}
		if s.recoverLostCookie(cookieLines) {
			return
		}
	}
}

// lookUp finds the session of the initial caller's credential. It reports whether that settles who
// the caller is, which it does unless the credential has no live session.
func (s *state) lookUp() (settled bool) {
	c := &s.initialCaller

	shared := s.shareOuterCaller(func(outer *state) bool {
		// A token is checked differently in a cookie, so it must have come the same way.
		other := &outer.initialCaller
		return other.Key == c.Key && (other.source == Cookie) == (c.source == Cookie)
	})
	if shared {
		return true
	}

	c.loadedAt = time.Now()
	record, err := c.Sessions.FindLive(s.Context, c.Key, c.loadedAt)
	return s.setOutcome(record, err)
}

// recoverLostCookie is like lookUp, but for the token that has replaced a dead cookie's token. Only
// a browser that holds the prompt cookie can derive that token.
func (s *state) recoverLostCookie(cookieLines []string) (settled bool) {
	c := &s.initialCaller

	next, ok := s.manager.cookies.NextToken(cookieLines, c.Key)
	if !ok {
		return false
	}

	record, err := c.Sessions.Recover(s.Context, next.Key, c.loadedAt)
	return s.setOutcome(record, err)
}

// setOutcome puts the outcome of a look-up into the initial caller.
func (s *state) setOutcome(record *store.Record, err error) (settled bool) {
	c := &s.initialCaller
	if record == nil {
		c.err = err
		return err != nil
	}

	// A bound session counts only with its device's proof, and only a cookie can come with one.
	var proofHeader http.Header
	if c.source == Cookie {
		proofHeader = s.header
	}
	if err := s.manager.devices.Check(&record.Session, proofHeader, c.loadedAt); err != nil {
		c.err = fmt.Errorf("%w: %w", ErrNoSession, err)
		return true
	}

	c.record = record
	return true
}

// shareOuterCaller looks for a state further out whose request arrived with the same credential, as
// arrivedAlike judges it. If there is one, s uses that state's caller, and so sees any login or
// logout that has happened since. It reports whether it found one.
func (s *state) shareOuterCaller(arrivedAlike func(outer *state) bool) bool {
	for outer := s.outer.nearestOf(s.manager); outer != nil; outer = outer.outer.nearestOf(s.manager) {
		sourceIsAccepted := outer.caller().source&^s.sources == 0
		if sourceIsAccepted && arrivedAlike(outer.callerState) {
			s.callerState = outer.callerState
			return true
		}
	}
	return false
}

// passesOriginCheck reports whether r may use the session cookie, judging by where it came from.
func (m *Manager) passesOriginCheck(r *http.Request) bool {
	// A WebSocket handshake is a GET, but it opens a channel for writes. So it is judged as a POST.
	if isWebSocketHandshake(r) {
		r = r.WithContext(r.Context())
		r.Method = http.MethodPost
	}
	return m.crossOrigin.Check(r) == nil
}

func isWebSocketHandshake(r *http.Request) bool {
	for _, protocols := range r.Header["Upgrade"] {
		if strings.Contains(strings.ToLower(protocols), "websocket") {
			return true
		}
	}
	return false
}
